# What survival's fitters share. It stores neither people nor clusters, so those are taken from the
# data and checked against what it computed from them.

# The positions of the coefficients of each penalized term, such as `pspline(age)`.
penalized_terms <- function(fit) fit[["assign2"]][names(fit[["pterms"]])[fit[["pterms"]] == 1]]

# `cph()` keeps a frame without them.
stores_clusters <- function(fit) !is.null(fit[["model"]]) && !inherits(fit, "cph")

# The values on the fitted rows of one of the call's arguments.
argument_values <- function(expression, argument, located) {
  force(located)
  values <- evaluate_variable(expression, located$data, located$home)
  if (inherits(values, "error")) {
    data_missing(located, reason_of(values))
  }
  if (is.null(values)) {
    return(NULL)
  }
  if (argument == "cluster" && inherits(values, "integer64") && isTRUE(any(values < 0))) {
    check_no_integer64(list(values))
  }
  values <- if (length(values) == length(located$names)) identifiers(values)[located$positions]
  if (is.null(values) || anyNA(values)) {
    data_changed(located, fill("`%s` does not have a value for each row", argument))
  }
  values
}

# The groups that the call's `id` or `cluster` gave, or NULL if it gave none.
argument_groups <- function(fit, argument, locate) {
  expression <- fit$call[[argument]]
  # A cluster brings a robust variance unless that was turned off.
  unused <- argument == "cluster" && is.null(fit[["naive.var"]] %||% fit$call[["robust"]])
  if (is.null(expression) || unused) {
    return(NULL)
  }
  values <- if (stores_clusters(fit)) {
    fit[["model"]][[paste0("(", argument, ")")]]
  } else {
    argument_values(expression, argument, locate())
  }
  if (!is.null(values)) group_rows(list(values))
}

# If these are its clusters, `departure(clusters)` says why the fit's robust variance is not the
# core's: NA if only the fit's own sums have lost their digits, and NULL if no reason is known.
with_clusters <- function(model, fit, departure) {
  groups <- function(argument) argument_groups(fit, argument, model$locate)
  changed <- function(detail) if (!stores_clusters(fit)) data_changed(model$locate(), detail)
  clusters <- function(for_variance = TRUE) NULL
  if (!is.null(fit[["naive.var"]])) {
    clusters <- function(for_variance = TRUE) {
      found <- groups("cluster") %||% groups("id")
      reason <- if (gives_variance(model, found, fit$var, fit$naive.var)) NA else departure(found)
      if (!anyNA(reason)) {
        if (is.null(reason)) {
          changed("its clusters do not give its robust variance")
        }
        # With its frame stored, the data cannot be the cause.
        reason <- reason %||% "the fit's robust variance is not the sandwich of its scores"
        if (for_variance) {
          refuse_subclass(class(fit)[[1L]], reason, note("departure", reason))
        }
      }
      found
    }
    model$test$robust <- list(covariance = fit$var, clusters = clusters)
  }
  if (!inherits(fit, "clogit") && any(c("id", "cluster") %in% names(fit$call))) {
    named <- all.vars(fit$call[["id"]] %||% fit$call[["cluster"]])
    model$set_name <- if (length(named) == 1L) named
    model$sets <- function() {
      confirmed <- clusters(for_variance = FALSE)
      people <- groups("id")
      if (isTRUE(length(people$labels) != fit[["n.id"]])) {
        changed("the number of people differs")
      }
      people %||% confirmed %||% groups("cluster")
    }
  }
  model
}
