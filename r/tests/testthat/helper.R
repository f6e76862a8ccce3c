# A line for each child of nlme's Orthodont, whose ids are an ordered factor.
children <- as.data.frame(nlme::Orthodont)
growth <- list(
  data = list(time = "age"),
  parameters = list(
    level = list(
      value = 20, link = "identity", tau = 2,
      effects = list(girl = list(covariate = "Sex == 'Female'"))
    ),
    slope = list(value = 0.5, link = "identity")
  ),
  observations = list(distance = list(predict = "level + slope * t", sigma = 1))
)

# Runs a script in a Python of its own, in a folder with the model and the data. Gives that folder.
in_python <- function(..., folder = tempfile()) {
  dir.create(folder, showWarnings = FALSE)
  hl$write_model(hl$Model$from_dict(growth), file.path(folder, "model.toml"))
  utils::write.csv(children, file.path(folder, "data.csv"), row.names = FALSE)
  opening <- c(
    "import os, sys, hlcore, pandas as pd",
    "os.chdir(sys.argv[1])",
    "model = hlcore.read_model('model.toml')",
    "data = hlcore.read_data('data.csv', model)"
  )
  script <- file.path(folder, "script.py")
  writeLines(c(opening, ...), script)
  expect_equal(system2(reticulate::py_exe(), shQuote(c(script, folder))), 0)
  folder
}

read_table <- function(folder, name, ...) utils::read.csv(file.path(folder, name), ...)

there_and_back <- function(x) call_python(reticulate::py_eval("lambda x: x"), list(x))
