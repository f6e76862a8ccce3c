# Python's functions and objects, as R sees them. Every call goes through call_python().

hl <- structure(list(), class = "hlcore_module")

`$.hlcore_module` <- function(x, name) call_python(bridge()$member, list(bridge()$hlcore, name))

.DollarNames.hlcore_module <- function(x, pattern = "") {
  grep(pattern, bridge()$members(bridge()$hlcore), value = TRUE)
}

print.hlcore_module <- function(x, ...) {
  writeLines(strwrap(paste0("hl$", .DollarNames(x), collapse = ", ")))
  invisible(x)
}

`$.hlcore_object` <- function(x, name) call_python(bridge()$member, list(x, name))

`$<-.hlcore_object` <- function(x, name, value) {
  refuse("This object cannot be changed. A model's with_values() and the like give changed copies.")
}

.DollarNames.hlcore_object <- function(x, pattern = "") {
  grep(pattern, bridge()$members(python_of(x)), value = TRUE)
}

print.hlcore_object <- function(x, ...) {
  writeLines(bridge()$described(python_of(x)))
  invisible(x)
}

as.data.frame.hlcore_dataset <- function(x, ...) x$to_frame()

python_of <- function(x) {
  value <- attr(x, "python")
  if (reticulate::py_is_null_xptr(value)) {
    refuse("This object is from another R session. Keep a fit by hl_save(), not by saveRDS().")
  }
  value
}

call_python <- function(callee, arguments, labels = list()) {
  names <- if (is.null(names(arguments))) rep("", length(arguments)) else names(arguments)
  answer <- bridge()$call(callee, unname(lapply(arguments, to_python)), as.list(names))
  for (each in answer$warnings) caution(each$message, each$code)
  if (!is.null(answer$error)) refuse(answer$error$message, code = answer$error$code)
  result <- from_python(answer$result, c(labels_in(arguments), labels))
  if (is.null(result)) invisible(NULL) else result
}

wrapped <- function(sent, labels) {
  holder <- list()
  if (sent$kind == "function") holder <- function(...) call_python(sent$value, list(...), labels)
  wrapper <- structure(holder, python = sent$value, labels = labels)
  class(wrapper) <- c(paste0("hlcore_", sent$class), "hlcore_object")
  if (sent$class == "dataset") attr(wrapper, "labels") <- with_id_labels(labels, wrapper$roles)
  wrapper
}

draw <- function(figure) {
  path <- tempfile()
  on.exit(unlink(path))
  previous <- graphics::par(mar = rep(0, 4))
  on.exit(graphics::par(previous), add = TRUE)
  graphics::plot.new()
  size <- graphics::par("pin")
  shape <- bridge()$write_pixels(figure, path, size[1], size[2], 200)
  bytes <- array(as.integer(readBin(path, "raw", 4 * prod(shape))), c(4, rev(shape)))
  corners <- graphics::par("usr")
  picture <- grDevices::as.raster(aperm(bytes[1:3, , ]), max = 255)
  graphics::rasterImage(picture, corners[1], corners[3], corners[2], corners[4])
  NULL
}
