# Regressions of 2,000 to 10,000 rows with up to 10 covariates, as a list for bench.R. Each is a
# function that gives a `formula`, its `data` and any `cluster`.

local({
  real <- function(package, name, formula, cluster = NULL) {
    function() {
      data <- get(utils::data(list = name, package = package, envir = environment()))
      data <- stats::na.omit(as.data.frame(data)[c(all.vars(formula), all.vars(cluster))])
      list(formula = formula, data = data, cluster = cluster)
    }
  }
  # The ten coefficients have t statistics of about 1 to 10.
  simulated <- function(n, draw, is_binary) {
    function() {
      set.seed(1)
      data <- as.data.frame(matrix(draw(10L * n), n))
      index <- drop(scale(data) %*% (1:10)) / sqrt(n * if (is_binary) 0.2 else 1)
      data$y <- if (is_binary) rbinom(n, 1L, plogis(index - 0.5)) else index + rnorm(n)
      data$group <- sample(100L, n, TRUE)
      list(formula = stats::reformulate(paste0("V", 1:10), "y"), data = data, cluster = ~group)
    }
  }
  simulations <- function(is_binary) {
    heavy <- function(count) rt(count, 5)
    list(
      simulated(2000L, rnorm, is_binary),
      simulated(10000L, rnorm, is_binary),
      simulated(2000L, heavy, is_binary),
      simulated(10000L, heavy, is_binary)
    )
  }
  list(
    linear = list(
      real = list(
        real(
          "AER",
          "CollegeDistance",
          education ~ distance + tuition + unemp + wage + gender + urban + income + home
        ),
        real("AER", "NMES1988", visits ~ chronic + age + gender + school + income + married),
        real("nlme", "MathAchieve", MathAch ~ Sex + Minority + SES + MEANSES, ~School),
        real("AER", "PSID7682", log(wage) ~ weeks + south + smsa + union + industry, ~id)
      ),
      simulated = simulations(FALSE)
    ),
    logistic = list(
      real = list(
        real("AER", "HMDA", deny ~ pirat + lvrat + unemp + afam + single + selfemp + phist),
        real("AER", "SmokeBan", smoker ~ ban + age + afam + hispanic + gender),
        real("AER", "ResumeNames", call ~ ethnicity + gender + quality + city + experience),
        real("survival", "flchain", death ~ age + sex + kappa + lambda + creatinine),
        real("survival", "nwtco", rel ~ factor(histol) + factor(stage) + age + study)
      ),
      simulated = simulations(TRUE)
    )
  )
})
