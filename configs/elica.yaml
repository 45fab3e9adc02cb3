# The optical depth from ELiCA's published EE spectra of Planck and WMAP (arXiv:2603.22454).
likelihood: {dataset: "public:elica/elica.dataset"}
theory: camb
params:
  tau: {prior: {min: 0.02, max: 0.12}, ref: 0.06}
  clamp: 1.884              # 1e9 As exp(-2 tau), which the temperature's peaks fix
seed: 1
output: chains/elica
