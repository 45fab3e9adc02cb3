"""The sky as each map sees it: the CMB and foregrounds, through an instrument."""
