test_that("only the system's own folders leave the library path", {
  before <- Sys.getenv("LD_LIBRARY_PATH")
  on.exit(Sys.setenv(LD_LIBRARY_PATH = before))
  Sys.setenv(LD_LIBRARY_PATH = "/usr/lib/R/lib:/usr/lib/x86_64-linux-gnu:/opt/lib:/usr/lib64")
  let_python_find_its_library()
  expect_identical(Sys.getenv("LD_LIBRARY_PATH"), "/usr/lib/R/lib:/opt/lib")
})
