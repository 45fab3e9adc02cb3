# WMAP's five 9-year temperature bands, foregrounds and all, to band powers of the CMB alone.
data:
  - &K
    name: K
    frequency_ghz: 22.8
    map: public:wmap/wmap_band_smth_imap_r7_9yr_K_v5.fits
    unit: mK
    mask: public:planck/com_mask_cutoff_0.9_nside_128.fits
    # The smoothed maps come with no noise model: this is roughly theirs. Cleaning multiplies the
    # noise by four, so little is added.
    noise: {rms: 16, unit: uK, add_rms: 0.1}
    beam: {fwhm_arcmin: 60}
    downgrade: {nside: 16, fwhm_arcmin: 640}
  - {<<: *K, name: Ka, frequency_ghz: 33.0, map: "public:wmap/wmap_band_smth_imap_r7_9yr_Ka_v5.fits"}
  - {<<: *K, name: Q, frequency_ghz: 40.7, map: "public:wmap/wmap_band_smth_imap_r7_9yr_Q_v5.fits"}
  - {<<: *K, name: V, frequency_ghz: 60.8, map: "public:wmap/wmap_band_smth_imap_r7_9yr_V_v5.fits"}
  - {<<: *K, name: W, frequency_ghz: 93.5, map: "public:wmap/wmap_band_smth_imap_r7_9yr_W_v5.fits"}
channels: joint
foregrounds: [sync, freefree, dust]
estimator: {lmax: 32, lmax_signal: 47}
theory: camb
params:
  logA: {prior: {min: 2.0, max: 4.0}, ref: 3.044}
  # Real foregrounds are no Gaussian power laws. So the maps are weighted as if they were a hundred
  # times brighter than they are, which projects them out, and that fiducial is kept. The price is
  # that their own amplitudes are hardly measured, and a run warns of it.
  TTsync: {prior: {min: 0, max: 1e5}, ref: 3e4}
  TTfreefree: {prior: {min: 0, max: 3e5}, ref: 1e5}
  TTdust: {prior: {min: 0, max: 1e7}, ref: 4e6}
  TTbetadust: 1.7
fit: {tolerance: 1000}      # one round
bandpowers: {method: deconvolved}
seed: 1
output: chains/wmap_bands
