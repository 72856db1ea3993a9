# Runs real refits here, or on the workers of the user's `future::plan()`, with the same answers.

# Fewer refits than this, as in one step of a search, are quicker here.
least_shared <- 6L
# Each worker gets about this many parts of the units, so that the progress bar moves.
parts_per_worker <- 8L

worker_count <- function() {
  is_planned <- isNamespaceLoaded("future") && !inherits(future::plan(), "sequential")
  if (is_planned) min(future::nbrOfWorkers(), 128L) else 0L
}

# `work(unit)` for each of `count` units. `check()` must hold wherever that is done. The `code` is
# the user's functions and formulas that it runs, and `classes` are those of the fits that it makes.
map_refits <- function(count, work, check, code, classes, progress) {
  bar <- progress_bar(progress)
  on.exit(bar$close())
  if (count >= least_shared && worker_count() > 0L) {
    session <- session_state(code, classes)
    return(keeping_seed(map_on_workers(count, work, check, session, bar$update)))
  }
  lapply(seq_len(count), function(unit) {
    bar$update(1L, (unit - 1L) / count)
    work(unit)
  })
}

# What a worker lacks of this session, since it is not sent along with a function.
session_state <- function(code, classes) {
  has_methods <- function(package) {
    any(attempt(getNamespaceInfo(package, "S3methods"))[, 2L] %in% classes)
  }
  is_plain <- function(value) is.atomic(value) || (is.list(value) && is.atomic(unlist(value)))
  settings <- Filter(is_plain, options())
  own <- "^(future|parallelly|mc[.]cores|warn$|echo|verbose|show[.]error|keep[.]|rstudio|Ncpus)"
  list(
    globals = global_objects(code),
    attached = rev(.packages()),
    loaded = Filter(has_methods, setdiff(loadedNamespaces(), "base")),
    options = settings[!grepl(own, names(settings))],
    seed = globalenv()$.Random.seed
  )
}

# The objects of the user's workspace that some functions and formulas use.
global_objects <- function(code) {
  used_by <- function(part) {
    if (is.function(part)) {
      future::getGlobalsAndPackages(quote(.part), list2env(list(.part = part)))
    } else if (inherits(part, "formula")) {
      future::getGlobalsAndPackages(as.call(c(quote(list), as.list(part)[-1L])), environment(part))
    }
  }
  names <- unlist(lapply(code, function(part) names(used_by(part)$globals)))
  mget(intersect(names, ls(globalenv(), all.names = TRUE)), globalenv())
}

# Runs on a worker. Gives the `values`, or the `reason` why the worker cannot be trusted.
work_in_session <- function(units, work, check, session) {
  suppressWarnings(suppressMessages({
    lapply(session$loaded, requireNamespace, quietly = TRUE)
    lapply(session$attached, require, character.only = TRUE, quietly = TRUE)
  }))
  old <- options(session$options)
  on.exit(options(old))
  with_seed(session$seed, {
    reason <- attempt(if (!quietly(check())$value) "it gives other numbers there", reason_of)
    list(reason = reason, values = if (is.null(reason)) lapply(units, work))
  })
}

map_on_workers <- function(count, work, check, session, update) {
  workers <- worker_count()
  # A part pays for sending the data, and for its check.
  size <- max(least_shared / 2, count / (parts_per_worker * workers))
  parts <- unname(split(seq_len(count), ceiling(seq_len(count) / size)))
  run <- part_runner(work, check, session[names(session) != "globals"])
  running <- list()
  values <- vector("list", length(parts))
  collect <- function() {
    for (k in names(Filter(future::resolved, running))) {
      values[[as.integer(k)]] <<- worker_values(running[[k]])
      running[[k]] <<- NULL
    }
    update(1L, sum(lengths(values)) / count)
  }
  wait_for <- function(most) {
    while (length(running) > most) {
      Sys.sleep(0.01)
      collect()
    }
  }
  for (k in seq_along(parts)) {
    wait_for(workers - 1L)
    globals <- c(list(.run = run, .units = parts[[k]]), session$globals)
    running[[as.character(k)]] <- on_workers(
      future::future(quote(.run(.units)), substitute = FALSE, globals = globals, seed = NULL)
    )
  }
  wait_for(0L)
  do.call(c, values)
}

# A function is sent with all that it can see, so this one sees no more than it needs.
part_runner <- function(work, check, session) {
  list(work, check, session)
  function(units) work_in_session(units, work, check, session)
}

on_workers <- function(code) {
  with_context(code, "workers", "The refits cannot be run by the workers of `future::plan()`")
}

worker_values <- function(job) {
  found <- on_workers(future::value(job))
  if (!is.null(found$reason)) {
    abort(
      "workers",
      "A worker of `future::plan()` cannot repeat the fit of all the data: %s. Check that it has the
      same packages and can see all that the analysis uses, or use `future::plan(\"sequential\")`.",
      squeezed(found$reason)
    )
  }
  found$values
}
