# MCMCtobit on the Mroz data. Arguments: data file, output file, burn-in, draws, seed. Prints its seconds.
suppressMessages(library(MCMCpack))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- as.integer(arguments[3:5])
mroz <- read.csv(arguments[1])
began <- Sys.time()
# sigma2 ~ IG(c0 / 2, d0 / 2), and B0 is the prior precision of the coefficients.
fit <- MCMCtobit(hours ~ ., mroz, burnin = counts[1], mcmc = counts[2], seed = counts[3], B0 = 1e-8, c0 = 2, d0 = 2)
cat(as.numeric(Sys.time() - began, units = "secs"))
write.csv(as.matrix(fit), arguments[2], row.names = FALSE)
