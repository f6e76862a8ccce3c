# Fitting, and R's usual generics for a fit.

hl_fit <- function(model, data, method = "hlik", ...) {
  if (is.character(model)) model <- hl$read_model(model)
  if (!inherits(model, "hlcore_object")) model <- hl$Model$from_dict(model)
  if (!inherits(data, "hlcore_dataset")) data <- hl$read_data(data, model)
  hl$fit(model, data, method, ...)
}

hl_save <- function(fit, path) fit$save(path)

hl_load <- function(path) hl$load(path)

estimates_table <- function(fit, ...) with_row_names(fit$table(...))

with_row_names <- function(table) {
  index <- attr(table, "index")
  if (length(index) != 1) return(table)
  row.names(table) <- as.character(table[[index]])
  table[names(table) != index]
}

summary.hlcore_fit <- function(object, level = 0.95, ...) {
  parts <- list(
    coefficients = estimates_table(object, level),
    converged = object$converged,
    verdict = object$verdict$code,
    text = object$summary(level)
  )
  structure(parts, class = "hlcore_summary")
}

print.hlcore_summary <- function(x, ...) {
  writeLines(x$text)
  invisible(x)
}

coef.hlcore_fit <- function(object, ...) {
  table <- estimates_table(object, ...)
  stats::setNames(table$estimate, row.names(table))
}

vcov.hlcore_fit <- function(object, ...) as.matrix(object$covariance(...))

confint.hlcore_fit <- function(object, parm, level = 0.95, ...) {
  bounds <- as.matrix(estimates_table(object, level, ...)[c("lower", "upper")])
  colnames(bounds) <- paste(format(50 + c(-50, 50) * level, trim = TRUE, digits = 3), "%")
  if (missing(parm)) return(bounds)
  unknown <- if (is.character(parm)) setdiff(parm, rownames(bounds))
  if (length(unknown)) {
    refuse("The fit has no estimate ", unknown[1], ", only ", toString(rownames(bounds)), ".")
  }
  bounds[parm, , drop = FALSE]
}

# AIC() and BIC() work from these attributes, and so give what Python does.
logLik.hlcore_fit <- function(object, ...) {
  df <- if (is.na(object$aic)) NA_integer_ else length(object$estimates)
  subjects <- object$data$n_subjects
  size <- if (subjects > 1) subjects else nobs(object)
  structure(object$loglik, df = df, nobs = size, class = "logLik")
}

nobs.hlcore_fit <- function(object, ...) object$data$n_observations

fitted.hlcore_fit <- function(object, ...) object$predictions()$individual

predict.hlcore_fit <- function(object, times, ..., newdata) {
  if (!missing(newdata)) {
    if (missing(times)) refuse("Give the `times` at which to forecast the subjects of `newdata`.")
    return(hl$forecast(object, newdata, I(times), ...))
  }
  if (missing(times)) return(object$predictions(...))
  if (is.data.frame(times)) refuse("Give a data frame as `newdata`, with the `times` to forecast.")
  hl$predict(object, I(times), ...)
}

residuals.hlcore_fit <- function(object, type = NULL, ...) {
  table <- hl$residuals(object, ...)
  if (is.null(type)) table else table[[match.arg(type, c("iwres", "cwres", "npde"))]]
}

ranef.hlcore_fit <- function(object, ...) {
  subjects <- with_row_names(object$subjects())
  effects <- subjects[startsWith(names(subjects), "b_")]
  stats::setNames(effects, substring(names(effects), 3))
}

plot.hlcore_fit <- function(x, which = "subjects", ...) {
  call_python(python_of(`$.hlcore_module`(hl, paste0("plot_", which))), list(x, ...))
  invisible(x)
}

as_draws.hlcore_fit <- function(x, ...) {
  draws <- x$posterior()
  places <- list(.chain = draws$chain + 1L, .iteration = draws$draw + 1L)
  posterior::as_draws_df(cbind(draws[!names(draws) %in% c("chain", "draw")], places))
}
