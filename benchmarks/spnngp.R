# Runs spNNGP as asked by peers.py. Arguments: a table, a file for the draws, and name=value settings.
suppressMessages(library(spNNGP))
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1])
given <- list()
for (pair in strsplit(arguments[-(1:2)], "=")) given[[pair[1]]] <- type.convert(strsplit(pair[2], ",")[[1]], as.is = TRUE)
set.seed(1)
places <- as.matrix(table[c("x", "y")])
formula <- reformulate(grep("^c", names(table), value = TRUE), "z")
seconds <- function(work) system.time(work)[["elapsed"]]

if (given$method == "conjugate") {
  grid <- cbind(phi = given$phi, alpha = given$alpha)
  cat(seconds(spConjNNGP(formula, table, places, n.neighbors = given$m, theta.alpha = grid, sigma.sq.IG = c(2, 1),
                         cov.model = "exponential", k.fold = 5, score.rule = "crps", verbose = FALSE)))
  quit()
}

binary <- given$family == "binomial"
priors <- list(phi.Unif = given$phi_prior, sigma.sq.IG = given$sigma2_prior)
starting <- list(phi = given$start[1], sigma.sq = given$start[2], beta = given$beta)
tuning <- list(phi = given$steps[1], sigma.sq = given$steps[2])
if (!binary) {
  priors$tau.sq.IG <- given$tau2_prior
  starting$tau.sq <- given$start[3]
  tuning$tau.sq <- given$steps[3]
}
if (given$method == "latent") starting$w <- table$w
chain <- function(count) {
  spNNGP(formula, table, places, method = given$method, family = given$family, n.neighbors = given$m, priors = priors,
         starting = starting, tuning = tuning, cov.model = "exponential", n.samples = count, n.omp.threads = 1, verbose = FALSE)
}

if (!is.null(given$predict)) {
  fit <- chain(given$draws)
  new <- places[seq_len(given$predict), ] + 1
  design <- model.matrix(formula, table)[seq_len(given$predict), ]
  cat(seconds(predict(fit, X.0 = design, coords.0 = new, n.omp.threads = 1, verbose = FALSE)))
  quit()
}

# Two short chains give the set-up time, which is not counted, and the length that fills the time allowed.
short <- seconds(chain(2))
each <- max((seconds(chain(22)) - short) / 20, 1e-3)
count <- ceiling(given$seconds / each)
cat(seconds(fit <- chain(count)) - short + 2 * each)
write.csv(cbind(fit$p.beta.samples, fit$p.theta.samples), arguments[2], row.names = FALSE)
