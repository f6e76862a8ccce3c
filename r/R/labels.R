# Python holds ids and categories as text. So the labels of the user's data frame travel with what
# is made from it, and give the columns of a result their first type back.

labels_in <- function(arguments) {
  own <- lapply(unname(arguments), function(x) {
    if (is.data.frame(x)) lapply(x, unique) else if (inherits(x, "hlcore_object")) attr(x, "labels")
  })
  do.call(c, own)
}

# `roles` says what each column was read as. Results call the subjects' column "id".
with_id_labels <- function(labels, roles) {
  id <- labels[names(labels) %in% names(roles)[roles == "id"]]
  c(stats::setNames(id, rep("id", length(id))), Filter(is.factor, labels))
}

relabelled <- function(column, name, labels) {
  if (!is.character(column)) return(column)
  # New subjects' data are not read apart, so there any column may be that of the ids.
  for (known in c(labels[names(labels) == name], if (name == "id") labels)) {
    keys <- if (is.numeric(known)) suppressWarnings(as.numeric(column)) else column
    if (is.factor(known)) known <- factor(levels(known), levels(known), ordered = is.ordered(known))
    position <- match(keys, known, incomparables = NA)
    if (identical(is.na(position), is.na(column))) return(known[position])
  }
  column
}
