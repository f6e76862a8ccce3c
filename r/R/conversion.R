# Values as the plain lists that inst/python/hlcore_bridge.py takes and gives.

to_python <- function(x) {
  if (inherits(x, "hlcore_object")) return(list(kind = "object", value = python_of(x)))
  if (is.null(x) || is.function(x) || inherits(x, "python.builtin.object")) {
    return(list(kind = "object", value = x))
  }
  if (is.data.frame(x)) return(frame_to_python(x))
  names <- if (!is.null(names(x))) as.list(names(x))
  if (is.list(x) && !inherits(x, "POSIXlt")) {
    return(list(kind = "list", items = unname(lapply(x, to_python)), names = names))
  }
  if (is.matrix(x)) return(to_python(lapply(seq_len(nrow(x)), function(row) I(unname(x[row, ])))))
  is_scalar <- length(x) == 1 && is.null(names) && !inherits(x, "AsIs")
  c(vector_to_python(x), list(names = names, is_scalar = is_scalar))
}

frame_to_python <- function(x) {
  is_nested <- !vapply(x, function(column) is.null(dim(column)) && is_vector(column), TRUE)
  if (any(is_nested)) {
    refuse("The column ", names(x)[is_nested][1], " holds a list or a matrix.", code = "data_error")
  }
  rows <- utils::type.convert(row.names(x), as.is = TRUE) # by which errors name the rows
  list(
    kind = "frame",
    columns = unname(lapply(x, vector_to_python)),
    names = as.list(names(x)),
    row_names = as.list(rows),
    index = as.list(intersect(attr(x, "index"), names(x))),
    attrs = to_python(attr(x, "details"))
  )
}

is_vector <- function(x) is.atomic(x) || inherits(x, "POSIXlt")

vector_to_python <- function(x) {
  sent <- function(kind, values, blank, ...) {
    is_missing <- as.vector(is.na(x))
    values <- replace(as.vector(values), is_missing, blank)
    list(kind = kind, values = as.list(values), is_missing = as.list(is_missing), ...)
  }
  if (is.factor(x)) {
    return(sent("factor", as.integer(x), 0L, levels = as.list(levels(x)), ordered = is.ordered(x)))
  }
  if (inherits(x, "Date")) return(sent("date", as.numeric(x), 0))
  if (inherits(x, "POSIXt")) return(sent("time", as.numeric(x), 0, zone = zone_of(x)))
  if (inherits(x, "difftime")) return(sent("duration", as.numeric(x, units = "secs"), 0))
  switch(typeof(x),
    character = sent("character", enc2utf8(x), ""),
    logical = sent("logical", x, FALSE),
    integer = sent("integer", x, 0L),
    double = sent("double", as.double(x), 0),
    refuse("A value of type ", typeof(x), " cannot be given to hlcore.")
  )
}

zone_of <- function(times) {
  zone <- attr(times, "tzone")[1]
  if (isTRUE(zone %in% OlsonNames())) zone else "UTC"
}

from_python <- function(sent, labels) {
  value <- switch(sent$kind,
    null = return(NULL),
    figure = return(draw(sent$value)),
    frame = return(frame_from_python(sent, labels)),
    object = ,
    "function" = return(wrapped(sent, labels)),
    list = lapply(sent$items, from_python, labels),
    vector_from_python(sent)
  )
  if (!is.null(sent$shape)) dim(value) <- sent$shape
  if (length(sent$names)) names(value) <- sent$names
  value
}

frame_from_python <- function(sent, labels) {
  names <- as.character(sent$column_names)
  columns <- Map(relabelled, lapply(sent$columns, vector_from_python), names, list(labels))
  frame <- list2DF(stats::setNames(columns, names))
  if (length(sent$row_names)) row.names(frame) <- make.unique(sent$row_names)
  # These let the table go back to Python as it came, as to a plot_ function.
  if (length(sent$index)) attr(frame, "index") <- sent$index
  attr(frame, "details") <- from_python(sent$attrs, list())
  frame
}

vector_from_python <- function(sent) {
  values <- replace(c(logical(), unlist(sent$values)), as.logical(sent$is_missing), NA)
  levels <- as.character(sent$levels)
  switch(sent$kind,
    factor = factor(levels[as.integer(values)], levels, ordered = sent$ordered),
    date = .Date(as.double(values)),
    time = .POSIXct(as.double(values), sent$zone),
    duration = as.difftime(as.double(values), units = "secs"),
    as.vector(values, sent$kind)
  )
}
