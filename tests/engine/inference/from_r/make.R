# Writes the CSV files here. Run it in this folder: Rscript make.R
suppressMessages({
  library(sandwich)
  library(survival)
})
set.seed(24)
d <- expand.grid(year = 1:6, firm = 1:14)[-c(3, 17, 18, 40), ]
n <- nrow(d)
d$x <- round(rnorm(n) + rnorm(14)[d$firm] / 2, 2)
d$z <- round(runif(n), 2)
d$y <- round(0.3 * d$x + rnorm(14)[d$firm] + rnorm(6)[d$year] / 2 + rnorm(n) * (0.5 + d$z), 2)
d$count <- rnbinom(n, 3, mu = exp(1 + 0.3 * d$x))
d$wins <- rbinom(n, 1, plogis(d$x))
d$amount <- round(rgamma(n, 3, 3 / exp(0.2 * d$x + 1)), 2)
d$time <- ceiling(8 * rexp(n, exp(0.4 * d$x)))
d$event <- rbinom(n, 1, 0.8)
d$w <- round(runif(n, 0.5, 6), 2)
d$f <- sample(1:4, n, TRUE)
write.csv(d, "data.csv", row.names = FALSE, quote = FALSE)

tight <- glm.control(1e-14, 100)
models <- list(
  linear = function(d) lm(y ~ x + z, d),
  weighted = function(d) lm(y ~ x + z, d, weights = w),
  panel = function(d) lm(y ~ x + factor(firm), d),
  poisson = function(d) glm(count ~ x + z, poisson, d, control = tight),
  quasi = function(d) glm(count ~ x + z, quasipoisson, d, control = tight),
  logit = function(d) glm(wins ~ x + z, binomial, d, control = tight),
  probit = function(d) glm(wins ~ x + z, binomial("probit"), d, control = tight),
  gamma = function(d) glm(amount ~ x + z, Gamma("log"), d, control = tight),
  inverse = function(d) glm(amount ~ x + z, Gamma, d, weights = w, control = tight),
  negative = function(d) MASS::glm.nb(count ~ x + z, d, control = glm.control(1e-12, 100)),
  cox = function(d) coxph(Surv(time, event) ~ x + z, d, weights = w, eps = 1e-11),
  survey = function(d) glm(wins ~ x + z, quasibinomial, d, weights = w, control = tight)
)
line <- function(model, test, without, fit, se, df) {
  estimate <- coef(fit)[["x"]]
  data.frame(model, test, without, estimate, se, df, p_value = 2 * pt(-abs(estimate / se), df))
}
tests <- function(model, without) {
  rest <- d[d$firm != without, ]
  fit <- models[[model]](rest)
  own <- coef(summary(fit))
  se <- own["x", if (model == "cox") "robust se" else "Std. Error"]
  found <- line(model, "own", without, fit, se, if ("t value" %in% colnames(own)) fit$df.residual else Inf)
  if (!model %in% c("linear", "weighted", "panel", "poisson", "logit", "survey")) return(found)
  firms <- length(unique(rest$firm))
  by <- function(test, v, df) line(model, test, without, fit, sqrt(v["x", "x"]), df)
  moves <- function(units) {
    sapply(unique(units), function(u) coef(models[[model]](rest[units != u, ]))[["x"]]) - coef(fit)[["x"]]
  }
  jack <- function(test, m) line(model, test, without, fit, sqrt((1 - 1 / length(m)) * sum(m^2)), length(m) - 1)
  rbind(
    found, by("robust", sandwich(fit), Inf), by("HC1", vcovHC(fit, "HC1"), fit$df.residual),
    by("robust firm", vcovCL(fit, rest$firm, "HC0", cadjust = FALSE), Inf),
    by("HC1 firm", vcovCL(fit, rest$firm, "HC1"), firms - 1),
    by("HC1 firm year", vcovCL(fit, rest[c("firm", "year")], "HC1"), 5),
    jack("jackknife", moves(seq_len(nrow(rest)))), jack("jackknife firm", moves(rest$firm))
  )
}
all <- do.call(rbind, Map(tests, names(models), rep(c(0, 1, 7), each = length(models))))
write.csv(format(all, digits = 12, trim = TRUE), "tests.csv", row.names = FALSE, quote = FALSE)
