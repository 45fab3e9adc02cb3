"""Band powers that others have published, from CosmoMC and SACC files."""
