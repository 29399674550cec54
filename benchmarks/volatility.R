# stochvol on a file of returns. Arguments: data file, output file, t errors (0 or 1), leverage (0 or 1), burn-in,
# draws, seed. Prints its processor seconds. Everything but the priors is stochvol's default.
suppressMessages(library(stochvol))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- as.integer(arguments[3:7])
y <- scan(arguments[1], quiet = TRUE)
priors <- specify_priors(
  mu = sv_normal(0, 10),
  phi = sv_beta(20, 1.5),
  sigma2 = sv_gamma(0.5, 0.5), # sigma ~ HalfNormal(1)
  nu = if (counts[1]) sv_exponential(0.1) else sv_infinity(),
  rho = if (counts[2]) sv_beta(4, 4) else sv_constant(0)
)
set.seed(counts[5])
fit <- svsample(y, draws = counts[4], burnin = counts[3], priorspec = priors, quiet = TRUE)
cat(fit$runtime[["user.self"]] + fit$runtime[["sys.self"]]) # of the sampler, without its summaries
sampled <- c("mu", "phi", "sigma", if (counts[1]) "nu", if (counts[2]) "rho")
write.csv(as.matrix(para(fit, chain = 1))[, sampled], arguments[2], row.names = FALSE)
