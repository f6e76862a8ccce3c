# Which Python is used, and how hlcore gets into it.

session <- new.env(parent = emptyenv())

hl_setup <- function(source, python = NULL) {
  if (missing(source)) {
    refuse("Give the source of the Python package: its folder, a wheel or a git URL.")
  }
  if (file.exists(source)) source <- normalizePath(source)
  let_python_find_its_library()
  own <- own_python()
  if (!file.exists(own) || !is.null(python)) {
    run(suitable_python(python), c("-m", "venv", own_folder()))
  }
  run(own, c("-m", "pip", "install", "--upgrade", source))
  if (reticulate::py_available()) {
    message("Python is already running. Restart R to use what was installed.")
  }
  invisible(own)
}

# On Linux, R puts the system's folder of libraries first for every program that it starts. A Python
# from pyenv then loads the system's libpython, and fails. The loader looks there last in any case.
# The change has to stay, since a study starts its workers later.
let_python_find_its_library <- function() {
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  is_system <- grepl("^(/usr)?/lib(64|/[^/]+-linux-gnu[^/]*)?/?$", folders)
  if (any(is_system)) Sys.setenv(LD_LIBRARY_PATH = paste(folders[!is_system], collapse = ":"))
}

own_folder <- function() file.path(tools::R_user_dir("hlcore", "data"), "python")

own_python <- function() {
  file.path(own_folder(), if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

suitable_python <- function(python) {
  usual <- c("python3", "python", "py", paste0("python3.", 15:11))
  paths <- unname(Sys.which(if (is.null(python)) usual else python))
  check <- shQuote("import sys; sys.exit(sys.version_info < (3, 11))")
  for (path in paths[nzchar(paths)]) {
    if (system2(path, c("-c", check), stdout = FALSE, stderr = FALSE) == 0) return(path)
  }
  refuse(
    "No Python of 3.11 or later was found. Install one, as reticulate::install_python() does, ",
    "and give its path as `python`.",
    code = "setup_error"
  )
}

run <- function(program, arguments) {
  output <- suppressWarnings(system2(program, shQuote(arguments), stdout = TRUE, stderr = TRUE))
  if (!is.null(attr(output, "status"))) {
    last <- paste(utils::tail(output, 20), collapse = "\n")
    refuse("`python ", paste(arguments, collapse = " "), "` failed:\n", last, code = "setup_error")
  }
}

# Python starts at first use, so that the user can still choose one after library(hlcore).
bridge <- function() {
  if (is.null(session$bridge)) {
    let_python_find_its_library()
    is_chosen <- reticulate::py_available() || nzchar(Sys.getenv("RETICULATE_PYTHON"))
    if (!is_chosen && file.exists(own_python())) {
      reticulate::use_virtualenv(own_folder(), required = TRUE)
    }
    if (!nzchar(Sys.getenv("MPLBACKEND"))) Sys.setenv(MPLBACKEND = "Agg") # R draws the figures
    session$bridge <- tryCatch(
      reticulate::import_from_path("hlcore_bridge", system.file("python", package = "hlcore")),
      error = function(cause) {
        refuse(
          "The Python package hlcore cannot be loaded. Call hl_setup(), and restart R.\n",
          conditionMessage(cause),
          code = "setup_error"
        )
      }
    )
  }
  session$bridge
}
