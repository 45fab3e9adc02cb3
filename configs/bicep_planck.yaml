# The limit on r from BICEP2/Keck and Planck's published B-mode band powers (arXiv:1502.00612).
likelihood:
  dataset: public:bicep_planck/BKPlanck_detset_comb_dust.dataset
  maps: [B2K, P217, P353]
  fields: B
  bins: [1, 5]
foregrounds: [dust]
theory: camb
params:
  r: {prior: {min: 0, max: 0.5}, ref: 0.05}
  nt: 0
  BBdust: {prior: {min: 0, max: 15}, ref: 3}
  BBbetadust: {prior: {dist: norm, loc: 1.59, scale: 0.11}}
  BBalphadust: -0.42
  BBTdust: 19.6
sampler: {autocorrelations: 200}   # a 95% limit needs more samples than a mean does
seed: 1
output: chains/bicep_planck
