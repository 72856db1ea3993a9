# Run by tools/bench. Every row compares two things that are timed in this one run.
library(fulcrum)
library(survival)

# The median time of each of `...`. They take turns, so that a busy spell slows all of them alike.
elapsed <- function(repeats, ...) {
  once <- function(run) {
    gc()
    started <- Sys.time()
    run()
    as.double(Sys.time() - started, units = "secs")
  }
  runs <- list(...)
  apply(matrix(replicate(repeats, vapply(runs, once, 1)), length(runs)), 1L, median)
}

covariates <- function(n, columns, draw = rnorm) {
  set.seed(1)
  x <- matrix(draw(n * columns), n)
  list(data = as.data.frame(x), index = drop(x %*% rep(0.9 / sqrt(columns), columns)))
}

# Logistic, with five covariates and a factor. Uneven levels have sizes that fall as 1 / k.
centre_data <- function(n, levels, even = TRUE) {
  made <- covariates(n, 5L)
  centre <- factor(sample(levels, n, TRUE, if (!even) 1 / seq_len(levels)))
  y <- rbinom(n, 1L, plogis(made$index + rnorm(levels, 0, 0.5)[centre]))
  cbind(made$data, centre = centre, y = y)
}

glm_data <- function(n, p, model = "logistic") {
  draw <- if (model == "logistic, t(3) covariates") function(count) rt(count, 3) else rnorm
  made <- covariates(n, p - 1L, draw)
  index <- made$index
  y <- switch(
    model,
    Poisson = rpois(n, exp(1 + index / 2)),
    Gamma = rgamma(n, 5, 5 / exp(index / 2)),
    probit = rbinom(n, 1L, pnorm(0.6 * index)),
    rbinom(n, 1L, plogis(index))
  )
  if (model == "logistic, factors") {
    made$data <- cbind(made$data[seq_len(p - 7L)], f = gl(4L, 1L, n), g = gl(4L, 7L, n))
  }
  cbind(made$data, y = y)
}

glm_fitter <- function(data, model = "logistic") {
  force(data)
  family <- switch(
    model,
    Poisson = poisson(),
    Gamma = Gamma("log"),
    probit = binomial("probit"),
    binomial()
  )
  function() suppressWarnings(glm(y ~ ., family, data))
}

# With ties there are a few hundred distinct times.
cox_data <- function(n, tied = FALSE) {
  made <- covariates(n, 10L)
  time <- rexp(n, exp(made$index))
  cbind(made$data, time = if (tied) ceiling(50 * time) else time, event = rbinom(n, 1L, 0.7))
}

cox_fitter <- function(data) {
  force(data)
  function() coxph(Surv(time, event) ~ ., data)
}

nls_fitter <- function(n) {
  set.seed(1)
  data <- data.frame(conc = runif(n, 0.02, 1.1))
  data$rate <- 200 * data$conc / (0.06 + data$conc) + rnorm(n, 0, 10)
  function() nls(rate ~ Vm * conc / (K + conc), data, c(Vm = 180, K = 0.1))
}

show <- function(...) cat("|", paste(..., sep = " | "), "|\n")
seconds <- function(time) paste(signif(time, 2L), "s")
counted_out <- function(n) format(n, big.mark = ",", scientific = FALSE)
size <- function(n, p = 10L) sprintf("n = %s, p = %d", counted_out(n), p)

heading <- function(...) {
  cat("\n")
  show(...)
  cat("|", strrep("---|", ...length()), "\n", sep = "")
}

# Times `ours` and `theirs`, whose time is multiplied by `scale` if it runs only a sample. The
# target is the `most` times the peer's time, or the `least` speed-up.
compare <- function(
  work,
  ours,
  peer,
  theirs,
  most = NULL,
  least = NULL,
  faster = !is.null(least),
  scale = 1,
  repeats = 5L
) {
  times <- elapsed(repeats, ours, theirs) * c(1, scale)
  share <- times[[1L]] / times[[2L]]
  ratio <- if (faster) {
    paste(signif(1 / share, 2L), "times faster")
  } else {
    paste(signif(share, 2L), "times as long")
  }
  met <- all(share <= most, 1 / share >= least)
  target <- if (length(c(most, least)) > 0L) paste0(c(most, least), if (!met) " (missed)") else ""
  show(work, seconds(times[[1L]]), peer, seconds(times[[2L]]), ratio, target)
}

timing_heading <- function() heading("work", "fulcrum", "peer", "its time", "ratio", "target")

in_new_process <- function(arguments, env) {
  system2("Rscript", c("tools/bench.R", shQuote(arguments)), env = env)
}

scoring <- function(peer = "`influence.measures()`", least = 8) {
  for (shape in list(c(1e6, 10), c(1e5, 50))) {
    fit <- glm_fitter(glm_data(shape[[1L]], shape[[2L]]))()
    ours <- function() obs_influence(fit)
    theirs <- function() influence.measures(fit)
    compare(
      paste("scoring;", size(shape[[1L]], shape[[2L]])),
      ours,
      peer,
      theirs,
      least = least,
      faster = TRUE
    )
  }
}

exactly <- function(fit) suppressWarnings(obs_influence(fit, "exact"))

against_fit <- function(work, fitter, most = NULL, call = exactly) {
  fit <- fitter()
  peer <- sprintf("one `%s()` fit", class(fit)[[1L]])
  compare(work, function() call(fit), peer, fitter, most)
}

exact_against_fit <- function(n, p, most = NULL, model = "logistic") {
  against_fit(
    paste0("exact; ", model, "; ", size(n, p)),
    glm_fitter(glm_data(n, p, model), model),
    most
  )
}

factors <- function() {
  for (levels in c(50L, 200L)) {
    for (even in c(TRUE, FALSE)) {
      work <- sprintf(
        "exact; %d %s levels; %s",
        levels,
        if (even) "even" else "uneven",
        size(2e4, levels + 5L)
      )
      against_fit(work, glm_fitter(centre_data(2e4, levels, even)), if (levels == 50L) 2 else 1)
    }
  }
  fitter <- glm_fitter(centre_data(2e4, 50L))
  work <- function(what) paste0(what, "; 50 even levels; ", size(2e4, 55L))
  against_fit(work("scoring"), fitter, call = obs_influence)
  against_fit(work("`leave_out()`, one term"), fitter, call = function(fit) leave_out(fit, "V1"))
}

exact_against_loop <- function(n, least) {
  fit <- glm_fitter(glm_data(n, 10L))()
  x <- model.matrix(fit)
  refit <- function(row) glm.fit(x[-row, ], fit$y[-row], start = coef(fit), family = binomial())
  theirs <- function() lapply(1:200, refit)
  ours <- function() obs_influence(fit, "exact")
  compare(
    paste("exact; logistic;", size(n)),
    ours,
    "warm `glm.fit()` loop, from 200 rows",
    theirs,
    least = least,
    scale = n / 200
  )
}

exact_matched <- function() {
  made <- covariates(1e5, 10L)
  data <- cbind(made$data, set = rep(1:20000, each = 5L))
  utility <- made$index - log(rexp(1e5))
  data$case <- as.integer(utility == ave(utility, data$set, FUN = max))
  formula <- reformulate(c(names(made$data), "strata(set)"), "case")
  fitter <- function() clogit(formula, data)
  fit <- fitter()
  ours <- function() set_influence(fit, method = "exact")
  compare("exact; 20,000 matched sets of 5, p = 10", ours, "one `clogit()` fit", fitter, 2)
  data[names(made$data)] <- pmax(as.matrix(made$data) - 1, 0)
  utility <- log(1 + rowSums(data[names(made$data)])) - log(rexp(1e5))
  data$case <- as.integer(utility == ave(utility, data$set, FUN = max))
  fit <- clogit_rr(formula, data)
  compare("the same with an additive risk", ours, "one `clogit()` fit", fitter)
}

large_strata <- function() {
  made <- covariates(3000L, 5L)
  data <- cbind(made$data, set = gl(30L, 100L), case = rbinom(3000L, 1L, plogis(made$index - 2.5)))
  fitter <- function() clogit(case ~ V1 + V2 + V3 + V4 + V5 + strata(set), data)
  against_fit("exact; each of 30 strata of 100, with about 10 cases, p = 5", fitter, 10)
}

cox <- function() {
  for (n in c(2e4, 1e5)) {
    for (tied in c(FALSE, TRUE)) {
      work <- paste0("exact; Cox", if (tied) ", tied times", "; ", size(n))
      against_fit(work, cox_fitter(cox_data(n, tied)), 10)
    }
  }
  formula <- Surv(futime, death) ~ age + sex + kappa + lambda + creatinine + mgus
  against_fit("exact; Cox; `flchain`, p = 6", function() coxph(formula, survival::flchain), 10)
  fitter <- cox_fitter(cox_data(1e5))
  one_term <- function(fit) leave_out(fit, "V1")
  against_fit(paste("`leave_out()`, one term; Cox;", size(1e5)), fitter, call = one_term)
  against_fit(paste("scoring; Cox;", size(1e5)), fitter, 1, obs_influence)
}

# These two have the shapes of regressions that have a published smallest reversal.
panel_data <- function(units, years, effect) {
  set.seed(1)
  data <- expand.grid(unit = gl(units, 1L), year = gl(years, 1L))
  is_late <- as.integer(data$year) > years / 2
  data$V1 <- rnorm(units)[data$unit] * is_late + rnorm(nrow(data), 0, 0.3)
  cbind(data, y = effect * data$V1 + rnorm(units)[data$unit] + rt(nrow(data), 4))
}

slope_data <- function(n, draw, effect) {
  set.seed(1)
  data <- data.frame(V1 = draw(n))
  cbind(data, y = effect * data$V1 + rt(n, 3))
}

# Greedy search refits once for each unit at each step, so it is timed as that many fits.
against_greedy <- function(work, fitter, data, target, change = "sign", units = nrow(data)) {
  fit <- fitter(data)
  ours <- function() smallest_reversal(fit, "V1", change, max_share = 0.2, data = data)
  found <- ours()
  times <- elapsed(3L, ours, function() fitter(data))
  greedy <- counted_out(signif(times[[2L]] * units * found$size, 2L))
  verdict <- paste0(seconds(target), if (times[[1L]] > target) " (missed)")
  show(work, found$size, found$lower_bound, seconds(times[[1L]]), paste(greedy, "s"), verdict)
}

reversals <- function() {
  heading("work", "size", "lower bound", "fulcrum", "greedy search by refits", "target")
  linear <- function(work, data) {
    against_greedy(paste("least squares;", work), function(data) lm(y ~ ., data), data, 10)
  }
  linear("18 units by 28 years", panel_data(18L, 28L, 0.5))
  linear("180 units by 22 years", panel_data(180L, 22L, 0.4))
  rare <- function(n) rbinom(n, 1L, 0.005) * rexp(n)
  linear("a rare covariate; n = 65,000", slope_data(65000L, rare, 2))
  linear("a binary treatment; n = 16,000", slope_data(16000L, function(n) rbinom(n, 1L, 0.5), 0.1))
  logistic <- function(data) glm(y ~ ., binomial, data)
  cox <- function(data) coxph(Surv(time, event) ~ ., data)
  matched <- function(data) clogit(y ~ V1 + V2 + V3 + V4 + V5 + strata(set), data)
  sets <- cbind(cox_data(500L), set = rep(1:125, each = 4L))
  sets$y <- as.integer(sets$time == ave(sets$time, sets$set, FUN = min))
  for (change in c("sign", "significance")) {
    work <- function(model, p) paste0(model, ", ", change, "; ", size(500, p))
    against_greedy(work("logistic", 6L), logistic, glm_data(500L, 6L), 1, change)
    against_greedy(work("125 matched sets", 5L), matched, sets, 1, change, 125L)
    against_greedy(work("Cox", 10L), cox, cox_data(500L), 1, change)
  }
}

regressions <- source("tools/bench-proofs.R")$value

# The bound over the size, and the time, for every slope of some `problems` that has a reversal.
bounded <- function(problems, family, change, vcov) {
  of_problem <- function(made) {
    problem <- made()
    fitter <- if (family == "gaussian") lm else function(...) glm(..., family = family)
    fit <- fitter(problem$formula, data = problem$data)
    variance <- if (identical(vcov, "clusters")) problem$cluster else vcov
    of_term <- function(term) {
      took <- system.time(
        found <- smallest_reversal(fit, term, change, vcov = variance, data = problem$data)
      )
      c(found$lower_bound / found$size, took[["elapsed"]])
    }
    if (!is.null(variance)) vapply(names(coef(fit))[-1L], of_term, c(1, 1))
  }
  found <- do.call(cbind, lapply(problems, of_problem))
  found[, !is.na(found[1L, ])]
}

proofs <- function() {
  heading("model", "terms", "real", "simulated", "all", "target", "longest")
  one <- function(name, problems, family, vcov, target, change = "significance") {
    found <- lapply(problems, bounded, family, change, vcov)
    all <- do.call(cbind, found)
    medians <- vapply(c(found, list(all)), function(x) median(x[1L, ]), 1)
    verdict <- paste0(target, if (medians[[3L]] < target || max(all[2L, ]) > 10) " (missed)")
    medians <- paste(sprintf("%.2f", medians), collapse = " | ")
    show(name, ncol(all), medians, verdict, seconds(max(all[2L, ])))
  }
  one("least squares", regressions$linear, "gaussian", "model", 0.6)
  one("the same, HC1", regressions$linear, "gaussian", "HC1", 0.5)
  one("the same, clustered", regressions$linear, "gaussian", "clusters", 0.5)
  one("logistic", regressions$logistic, "binomial", "model", 0.4)
  one("the same, for the sign", regressions$logistic, "binomial", "model", 0.4, "sign")
}

usual <- function() {
  data <- glm_data(1000L, 10L)
  for (family in c("gaussian", "binomial")) {
    fit <- glm(y ~ ., family, data)
    took <- elapsed(3L, function() {
      smallest_reversal(fit, "V1", "significance", nsim = 99, seed = 1)
    })
    work <- paste0("a reversal with `nsim = 99`; ", family, "; ", size(1000, 10L))
    show(work, seconds(took), "", "", "", paste0("10 s", if (took > 10) " (missed)"))
  }
}

searches <- function() {
  data <- glm_data(1e5, 10L)
  data$V1 <- rnorm(1e5) + 0.03 * data$y
  fitter <- glm_fitter(data)
  fit <- fitter()
  work <- paste0("reversal by ", smallest_reversal(fit, "V1")$size, " rows; ", size(1e5))
  compare(work, function() smallest_reversal(fit, "V1"), "one `glm()` fit", fitter, 10)
  fitter <- glm_fitter(glm_data(1e4, 10L))
  fit <- fitter()
  compare(
    paste("sets of 3;", size(1e4)),
    function() influential_sets(fit, 3),
    "one `glm()` fit",
    fitter,
    100
  )
  x <- model.matrix(fit)
  simulation <- function() {
    refit <- glm.fit(x, rbinom(1e4, 1L, fitted(fit)), start = coef(fit), family = binomial())
    leverage <- rowSums(qr.Q(refit$qr)^2)
    sort(sqrt(refit$weights * leverage) * abs(refit$residuals) / (1 - leverage))
  }
  theirs <- function() replicate(199L, simulation())
  compare(
    paste("envelope of 199;", size(1e4)),
    function() influence_envelope(fit),
    "the same loop in R",
    theirs,
    least = 10
  )
}

leaving_out <- function() {
  data <- glm_data(1e5, 10L)
  fitter <- glm_fitter(data)
  fit <- fitter()
  work <- function(what) paste0("`leave_out()`; ", what, "; ", size(1e5))
  compare(
    work("one term, every row"),
    function() leave_out(fit, "V1"),
    "one `glm()` fit",
    fitter,
    3
  )
  compare(work("nine terms, every row"), function() leave_out(fit), "one `glm()` fit", fitter)
  ratio <- function() leave_out(fit, list(ratio = ~ V1 / V2))
  compare(work("a ratio, every row"), ratio, "one `glm()` fit", fitter)
  compare(
    paste("`leave_out_fitted()`;", size(1e5)),
    function() leave_out_fitted(fit),
    "one `glm()` fit",
    fitter
  )
  formula <- formula(fit)
  data$clinic <- rep_len(1:50, 1e5)
  fit <- glm(formula, binomial, data)
  without <- function(clinic) {
    kept <- data[data$clinic != clinic, ]
    sandwich::vcovCL(glm(formula, binomial, kept, start = coef(fit)), kept$clinic)
  }
  compare(
    work("50 clusters, clustered variance"),
    function() leave_out(fit, "V1", ~clinic, vcov = ~clinic),
    "warm `glm()` and sandwich, from 5 clusters",
    function() lapply(1:5, without),
    least = 10,
    scale = 10
  )
}

growth_heading <- function() heading("work", "rows", "time", "10 times the rows", "ratio", "target")

grow <- function(work, rows, prepare, call, most = 12, repeats = 5L) {
  runs <- lapply(lapply(rows, prepare), function(fit) function() call(fit))
  times <- do.call(elapsed, c(repeats, runs))
  for (k in seq_along(rows)[-1L]) {
    show(
      work,
      counted_out(rows[[k - 1L]]),
      seconds(times[[k - 1L]]),
      seconds(times[[k]]),
      signif(times[[k]] / times[[k - 1L]], 2L),
      paste0(most, if (times[[k]] > most * times[[k - 1L]]) " (missed)")
    )
  }
}

growth <- function() {
  growth_heading()
  logistic <- function(n) glm_fitter(glm_data(n, 10L))()
  grow("scoring", 10^(5:6), logistic, obs_influence)
  grow("exact", 10^(3:6), logistic, function(fit) obs_influence(fit, "exact"))
  grow("`leave_out()`, one term", 10^(4:6), logistic, function(fit) leave_out(fit, "V1"))
  grow("exact displacement", 10^(5:6), logistic, function(fit) {
    likelihood_displacement(fit, "exact")
  })
  grow("`set_geometry()`, groups of 5", c(5e4, 5e5), logistic, in_fives)
  hazards <- function(n) cox_fitter(cox_data(n))()
  grow("Cox scoring", 10^(5:6), hazards, obs_influence)
  grow("exact, Cox", 10^(4:5), hazards, exactly, 15)
  grow("exact, 50 levels", c(2e4, 2e5), function(n) glm_fitter(centre_data(n, 50L))(), exactly, 15)
  grow("exact, `nls()`", c(5e3, 5e4), function(n) nls_fitter(n)(), exactly, 15)
}

published <- source("tools/bench-published.R")$value
# In Debian's survival, a robust fit itself takes quadratic time: minutes for these.
if (packageVersion("survival") < "3.8") {
  published <- published[!grepl("^Cox, (`cluster|weights)", names(published))]
}

# A series can fail for some data and not for others. `effect` is the length of the slopes.
variants <- Map(list, seed = 1:3, effect = c(0.9, 0.1, 1.5))

# The times of fulcrum and of the fit on one data set. A slow call is timed once.
time_analysis <- function(case, data) {
  first <- system.time(fit <- case$fitter(data))[["elapsed"]]
  ours <- function() suppressWarnings(case$ours(fit, data))
  elapsed(if (first < 0.6) 3L else 1L, ours, function() case$fitter(data))
}

# The user's loop is timed on its first unit.
time_loop <- function(case, data) {
  without <- function() {
    kept <- data[data[[case$unit]] != 1L, ]
    case$loop(case$fitter(kept), kept)
  }
  max(data[[case$unit]]) * elapsed(1L, without)
}

publishing <- function() {
  heading("work", "fulcrum", "one fit", "the loop", "fits, on each data set", "target")
  for (name in names(published)) {
    case <- published[[name]]
    on_variant <- function(variant) time_analysis(case, do.call(case$data, variant))
    times <- vapply(variants, on_variant, c(1, 1))
    fits <- times[1L, ] / times[2L, ]
    show(
      name,
      seconds(median(times[1L, ])),
      seconds(median(times[2L, ])),
      paste(counted_out(signif(time_loop(case, case$data()), 2L)), "s"),
      toString(signif(fits, 2L)),
      paste0(case$most, if (any(fits > case$most)) " (missed)")
    )
  }
}

# To ten times the rows, but for the largest, which starts from a tenth of them.
publishing_growth <- function() {
  growth_heading()
  for (name in grep("HC[0-2]|100 clusters|weights|p = 50", names(published), invert = TRUE)) {
    case <- published[[name]]
    prepare <- function(n) {
      data <- case$data(n)
      list(case$fitter(data), data)
    }
    rows <- case$n * if (case$n > 1e5) c(0.1, 1) else c(1, 10)
    call <- function(both) suppressWarnings(do.call(case$ours, both))
    grow(names(published)[[name]], rows, prepare, call, 15, 1L)
  }
}

analyses <- source("tools/bench-analyses.R")$value

analysing <- function() {
  heading("work", "fulcrum", "the peer", "ratio, on each data set", "target", "10 times the rows")
  for (name in names(analyses)) {
    case <- analyses[[name]]
    on_variant <- function(variant) {
      data <- do.call(case$data, c(2e4, variant))
      fits <- case$make(data)
      peer <- function() if (is.null(case$peer)) case$make(data) else case$peer(fits)
      elapsed(3L, function() case$ours(fits), peer)
    }
    times <- vapply(variants, on_variant, c(1, 1))
    ratios <- times[1L, ] / times[2L, ]
    larger <- case$make(case$data(2e5))
    show(
      name,
      seconds(median(times[1L, ])),
      seconds(median(times[2L, ])),
      toString(signif(ratios, 2L)),
      paste0(case$most, if (any(ratios > case$most)) " (missed)"),
      paste(signif(elapsed(1L, function() case$ours(larger)) / times[1L, 1L], 2L), "times as long")
    )
  }
}

cluster_data <- function(clusters, size) {
  set.seed(1L)
  group <- rep(seq_len(clusters), rpois(clusters, size - 1) + 1L)
  n <- length(group)
  data <- data.frame(group, V1 = rnorm(n), V2 = rnorm(n), V3 = rnorm(clusters)[group])
  eta <- rnorm(clusters)[group] + data$V1 * rnorm(clusters, 0.5, 0.4)[group] + data$V3 / 3
  cbind(data, y = eta + rnorm(n), event = rbinom(n, 1L, plogis(eta)))
}

quietly <- function(code) suppressMessages(suppressWarnings(code))
each_cluster <- function(fit) set_influence(fit, method = "exact")

cluster_fitter <- function(data, model) {
  force(data)
  function() {
    quietly(switch(
      model,
      "`lmer()`" = lme4::lmer(y ~ V1 + V2 + V3 + (V1 | group), data),
      "`glmer()`" = lme4::glmer(event ~ V1 + V2 + V3 + (1 | group), data, binomial),
      "`geeglm()`" = geepack::geeglm(
        event ~ V1 + V2 + V3,
        binomial,
        data,
        id = data$group,
        corstr = "ex"
      )
    ))
  }
}

clusters <- function() {
  against_lme4 <- function(work, fit, ours, group, least) {
    theirs <- function() quietly(influence(fit, group, ncores = 1L))
    compare(work, function() ours(fit), "lme4's `influence()`", theirs, least = least, repeats = 1L)
  }
  pupils <- as.data.frame(nlme::MathAchieve)
  fit <- lme4::lmer(MathAch ~ SES + Minority + Sex + (SES | School), pupils)
  against_lme4("exact; `MathAchieve`, 160 schools", fit, each_cluster, "School", 50)
  # It cannot be given a sample of the rows, so these are the refits that it would make.
  start <- list(theta = lme4::getME(fit, "theta"))
  rows <- round(seq(1, nrow(pupils), length.out = 20L))
  compare(
    "exact; `MathAchieve`, 7,185 pupils",
    function() exactly(fit),
    "its refits, from 20 rows",
    function() {
      lapply(rows, function(row) quietly(update(fit, data = pupils[-row, ], start = start)))
    },
    least = 200,
    scale = nrow(pupils) / 20
  )
  data <- cluster_data(60L, 30)
  fit <- lme4::glmer(event ~ V1 + V2 + V3 + (1 | group), data, binomial)
  against_lme4("exact; binomial `glmer()`, 60 clusters of 30", fit, each_cluster, "group", 20)
  data <- cluster_data(10000L, 7)
  for (model in c("`lmer()`", "`glmer()`", "`geeglm()`")) {
    fitter <- cluster_fitter(data, model)
    fit <- fitter()
    for (work in c("exact", "`leave_out()`")) {
      call <- if (work == "exact") each_cluster else leave_out
      label <- paste0(work, "; ", model, ", 10,000 clusters of 7")
      compare(label, function() call(fit), "one fit", fitter, most = 10, repeats = 1L)
    }
  }
}

several_predictors <- function() {
  made <- covariates(2e4, 5L)
  latent <- made$index + rlogis(2e4)
  for (k in c(3L, 4L, 6L)) {
    data <- cbind(made$data, y = cut(latent, qlogis(0:k / k), letters[seq_len(k)]))
    work <- function(p) sprintf("exact; %d categories; %s", k, size(2e4, p))
    against_fit(work(6L * (k - 1L)), function() nnet::multinom(y ~ ., data, trace = FALSE), 5)
    against_fit(work(4L + k), function() MASS::polr(y ~ ., data), 5)
  }
  times <- cbind(made$data, time = rweibull(2e4, 1.5, exp(made$index)), event = rbinom(2e4, 1, 0.7))
  for (name in c("weibull", "lognormal", "loglogistic")) {
    fitter <- function() survreg(Surv(time, event) ~ ., times, dist = name)
    against_fit(paste0("exact; ", name, "; ", size(2e4, 7L)), fitter, 5)
  }
}

excess_risk <- function() {
  set.seed(1)
  data <- data.frame(stratum = gl(2000L, 10L), dose = rexp(2e4), age = rnorm(2e4))
  data$years <- runif(2e4, 50, 150)
  rates <- exp(rnorm(2000L, -4, 0.5))[data$stratum] * (1 + 0.5 * data$dose * exp(-0.2 * data$age))
  data$cases <- rpois(2e4, data$years * rates)
  formula <- cases ~ years * (1 + b * dose * exp(g * age))
  compare(
    "fitted and exact; 20,000 cells in 2,000 strata, p = 2",
    function() {
      exactly(nonlinear_glm(formula, poisson, data, c(b = 0.1, g = 0), eliminate = ~stratum))
    },
    "`glm()` without the strata",
    function() glm(cases ~ dose * age + offset(log(years)), poisson, data),
    20
  )
}

in_fives <- function(fit) set_geometry(fit, (seq_len(nobs(fit)) - 1L) %/% 5L)

# Linux can reset a process's peak resident size, so the peak of one call can be read off.
panels <- source("tools/bench-panels.R")$value

absorbing <- function() {
  fixest::setFixest_nthreads(2L)
  heading("work", "fulcrum", "one fit", "fits", "times faster than the loop", "target")
  for (name in names(panels)) {
    case <- panels[[name]]
    data <- case$data()
    fit <- case$fitter(data)
    times <- elapsed(3L, function() case$ours(fit), function() case$fitter(data))
    fits <- times[[1L]] / times[[2L]]
    reached <- c(fits = fits, seconds = times[[1L]], "times faster" = case$units / fits)
    unit <- names(case$target)
    is_missed <- if (identical(unit, "times faster")) `<` else `>`
    show(
      name,
      seconds(times[[1L]]),
      seconds(times[[2L]]),
      signif(fits, 2L),
      if (is.null(case$units)) "" else counted_out(signif(case$units / fits, 2L)),
      paste(
        c(case$target, unit, if (any(is_missed(reached[unit], case$target))) "(missed)"),
        collapse = " "
      )
    )
  }
  memories(
    "none; the peak's is 2 GB",
    lapply(names(panels)[1:2], function(x) c("panel", 1e6, 3, x))
  )
}

measure_memory <- function(work, n, p, model) {
  resident <- function(field) {
    1024 * as.double(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE)))
  }
  call <- switch(
    work,
    set_geometry = in_fives,
    "exact, by cluster" = each_cluster,
    leave_out = function(fit) leave_out(fit, "V1"),
    "leave_out, 50 clusters" = function(fit) leave_out(fit, "V1", ~clinic, vcov = ~clinic),
    analysis = analyses[[model]]$ours,
    panel = panels[[model]]$ours,
    published = function(fit) published[[model]]$ours(fit, attr(fit, "data")),
    function(fit) obs_influence(fit, work)
  )
  fit_to <- function(n) {
    if (work == "analysis") {
      return(analyses[[model]]$make(analyses[[model]]$data(n)))
    }
    if (work == "panel") {
      return(panels[[model]]$fitter(panels[[model]]$data()))
    }
    if (work == "published") {
      data <- published[[model]]$data(n)
      return(structure(published[[model]]$fitter(data), data = data))
    }
    if (model == "Cox") {
      return(cox_fitter(cox_data(n))())
    }
    if (model == "`lmer()`") {
      return(cluster_fitter(cluster_data(n / 10, 10), model)())
    }
    data <- if (startsWith(model, "50 levels")) centre_data(n, 50L) else glm_data(n, p, model)
    terms <- c(setdiff(names(data), "y"), if (model == "50 levels, interacting") "V1:centre")
    glm(reformulate(terms, "y"), binomial, cbind(data, clinic = rep_len(1:50, n)))
  }
  call(fit_to(4000L))
  fit <- fit_to(n)
  gc()
  writeLines("5", "/proc/self/clear_refs")
  before <- resident("VmRSS")
  result <- call(fit)
  peak <- resident("VmHWM") - before
  # The row names are shared with the fit.
  beyond <- peak - sum(vapply(result[names(result) != "row"], object.size, 1))
  megabytes <- function(bytes) paste(round(bytes / 1e6), "MB")
  show(
    paste0(sub("published", "leave_out", work), "; ", sub("; n = .*", "", model), "; ", size(n, p)),
    megabytes(peak),
    megabytes(beyond),
    megabytes(8 * n * p),
    signif(beyond / (8 * n * p), 2L)
  )
}

# With a fixed threshold, freed memory goes back to the system and cannot hide a later peak.
memories <- function(target, cases) {
  ratio <- sprintf("ratio (target %s)", target)
  heading("work", "peak", "beyond the result", "design matrix", ratio)
  for (case in cases) {
    in_new_process(c("--memory", case), "MALLOC_MMAP_THRESHOLD_=131072")
  }
}

groups <- list(
  scoring = function() {
    timing_heading()
    scoring()
    library <- Sys.glob("out/openblas/usr/lib/*/openblas-pthread")
    if (length(library) > 0L) {
      in_new_process(
        "--openblas",
        paste0("R_LD_LIBRARY_PATH=", normalizePath(library), ":", file.path(R.home(), "lib"))
      )
    }
  },
  exact = function() {
    timing_heading()
    exact_against_fit(1e5, 10L, 2)
    exact_against_fit(1e6, 10L, 2)
    exact_against_fit(1e5, 50L, 5)
    exact_against_fit(2e4, 101L, 8)
    exact_against_fit(5e3, 51L, 8)
    for (model in c("Poisson", "probit", "Gamma", "logistic, t(3) covariates")) {
      exact_against_fit(1e5, 10L, model = model)
    }
    exact_against_loop(1e3, 50)
    exact_against_loop(1e4, 200)
    against_fit("exact; Michaelis-Menten; n = 5,000, p = 2", nls_fitter(5000L), 50)
  },
  factors = function() {
    timing_heading()
    factors()
  },
  risk_sets = function() {
    timing_heading()
    exact_matched()
    large_strata()
    cox()
  },
  leave_out = function() {
    timing_heading()
    leaving_out()
  },
  clusters = function() {
    timing_heading()
    clusters()
  },
  other_outcomes = function() {
    timing_heading()
    several_predictors()
    excess_risk()
  },
  reversals = reversals,
  proofs = proofs,
  searches = function() {
    timing_heading()
    searches()
    usual()
  },
  growth = growth,
  memory = function() {
    cases <- list(
      c("scoring", 1e6, 10),
      c("scoring", 1e5, 50),
      c("exact", 1e6, 10),
      c("exact", 1e5, 50),
      c("exact", 1e6, 10, "logistic, factors"),
      c("exact", 2e4, 100),
      c("exact", 2e4, 55, "50 levels"),
      c("exact", 2e4, 104, "50 levels, interacting"),
      c("exact", 1e5, 10, "Cox"),
      c("exact, by cluster", 1e5, 4, "`lmer()`"),
      c("exact, by cluster", 1e6, 4, "`lmer()`"),
      c("leave_out", 1e5, 10),
      c("leave_out", 1e6, 10),
      c("leave_out, 50 clusters", 1e5, 10),
      c("set_geometry", 5e4, 10),
      c("set_geometry", 5e5, 10)
    )
    memories(2, cases)
  },
  # Debian has no fixest.
  panels = function() if (requireNamespace("fixest", quietly = TRUE)) absorbing(),
  analyses_times = analysing,
  analyses_memory = function() {
    names <- grep("HC0|Cox|average|likelihood|imputations", names(analyses), value = TRUE)
    sizes <- function(name) lapply(c(2e4, 2e5), function(n) c("analysis", n, 10, name))
    memories("linear", do.call(c, lapply(names, sizes)))
  },
  published_times = publishing,
  published_growth = publishing_growth,
  published_memory = function() {
    names <- grep("HC3|1,000 clusters$|logistic, HC0|Cox, `|svyglm", names(published), value = TRUE)
    cases <- lapply(names, function(name) c("published", 1e5, 10, name))
    levels <- c("published", 2e4, 104, "Cox, 100 levels; n = 20,000")
    memories("4, or 10 for Cox", c(cases, list(levels)))
  }
)

arguments <- commandArgs(trailingOnly = TRUE)
if (arguments[[1L]] == "--memory") {
  measure_memory(
    arguments[[2L]],
    as.double(arguments[[3L]]),
    as.integer(arguments[[4L]]),
    c(arguments, "logistic")[[5L]]
  )
} else if (arguments[[1L]] == "--openblas") {
  stopifnot(grepl("openblas", extSoftVersion()[["BLAS"]]))
  scoring("`influence.measures()`, OpenBLAS", NULL)
} else {
  cat(
    R.version.string,
    "; survival ",
    format(packageVersion("survival")),
    "; BLAS ",
    basename(extSoftVersion()[["BLAS"]]),
    "\n",
    sep = ""
  )
  for (group in groups[grep(arguments[[1L]], names(groups))]) {
    group()
  }
}
