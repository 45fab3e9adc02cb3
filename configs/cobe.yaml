# COBE DMR, 4 years at 53 GHz: the amplitude and tilt of a Sachs-Wolfe spectrum.
# For a scale-invariant fit, add --set params.n=1.
data:
  map: public:cobe/cobe_dmr_53GHz_n16.dat   # x y z T sigma, already cut: no mask or noise needed
  beam: {file: public:cobe/cobe_dmr_beam.dat}
  pixel_window: {nside: 16}
estimator: {lmax: 47, lmax_signal: 47, remove_below: 2}
theory: sachs_wolfe
params:
  Q: {prior: {min: 1, max: 50}, ref: 18.4}
  n: {prior: {min: -1, max: 2.9}, ref: 1}
bandpowers: {edges: [2, 3, 4, 5, 7, 10, 13, 17, 31]}
seed: 1
output: chains/cobe
