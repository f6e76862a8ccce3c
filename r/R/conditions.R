# Python's errors and warnings, as conditions that have their codes among their classes.

refuse <- function(..., code = "input_error") {
  is_input <- code %in% c("data_error", "model_error")
  classes <- paste0("hlcore_", c(code, if (is_input) "input_error", "error"))
  stop(errorCondition(paste0(...), code = code, class = classes))
}

caution <- function(message, code) {
  warning(warningCondition(message, code = code, class = paste0("hlcore_", c(code, "warning"))))
}
