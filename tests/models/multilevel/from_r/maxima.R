# Writes maxima.csv. Run it in this folder: Rscript maxima.R [data sets of each kind]
# They are the first random unbalanced designs on which lme4's answer depends on its start. Each line
# has the highest log-likelihood from any start, with every group and then without each.
suppressMessages(library(lme4))
options(warn = -1)
wanted <- as.integer(c(commandArgs(TRUE), 2)[1])
g <- rep(1:8, c(14, 12, 7, 5, 4, 3, 3, 2))

draw <- function(kind, seed) {
  set.seed(seed)
  between <- rnorm(8)[g]
  x <- round(between + 0.3 * rnorm(50), 2)
  eta <- x - runif(1, 1, 3) * between + 0.2 * rnorm(8)[g]
  y <- switch(kind,
    slopes = round(eta + 0.2 * rnorm(8)[g] * x + 0.4 * rnorm(50), 2),
    poisson = rpois(50, exp(2 + eta / 2)),
    binomial = rbinom(50, 25, plogis(eta))
  )
  data.frame(g, x, y)
}

# With nAGQ > 1, lme4 measures the log-likelihood from the saturated model's, so that is added.
heights <- function(kind, d) {
  one <- function(s) {
    if (kind == "slopes") {
      tight <- lmerControl("bobyqa", calc.derivs = FALSE, optCtrl = list(rhoend = 1e-9))
      return(logLik(lmer(y ~ x + (x | g), d, FALSE, tight, start = c(s, 0, s / 3))))
    }
    formula <- if (kind == "poisson") y ~ x + (1 | g) else cbind(y, 25 - y) ~ x + (1 | g)
    saturated <- if (kind == "poisson") dpois(d$y, d$y, TRUE) else dbinom(d$y, 25, d$y / 25, TRUE)
    exact <- glmerControl("bobyqa", calc.derivs = FALSE, tolPwrss = 1e-10)
    logLik(glmer(formula, d, kind, exact, start = s, nAGQ = 21)) + sum(saturated)
  }
  starts <- if (kind == "slopes") c(0.1, 1, 8) else c(0.1, 2)
  sapply(starts, function(s) tryCatch(suppressMessages(one(s)), error = function(e) NA))
}

found <- NULL
for (kind in c("slopes", "poisson", "binomial")) {
  seed <- 0
  while (sum(found$kind == kind) < wanted) {
    d <- draw(kind, seed <- seed + 1)
    if (!isTRUE(diff(range(heights(kind, d))) > 0.1)) next
    best <- sapply(0:8, function(k) max(heights(kind, d[d$g != k, ]), na.rm = TRUE))
    words <- function(v) paste(v, collapse = " ")
    found <- rbind(found, data.frame(
      kind, seed, x = words(d$x), y = words(d$y), logliks = words(sprintf("%.9g", best))
    ))
  }
}
write.csv(found, "maxima.csv", row.names = FALSE, quote = FALSE)
