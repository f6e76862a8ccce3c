test_that("a warning has its code, and the fit is still returned", {
  caught <- expect_warning(
    fit <- hl_fit(growth, children, "laplace", max_iterations = 1),
    class = "hlcore_warning"
  )
  expect_false(fit$converged)
  expect_equal(caught$code, fit$verdict$code)
  expect_s3_class(caught, paste0("hlcore_", caught$code))
})

test_that("an error has its code, and counts rows as R does", {
  broken <- transform(children, age = replace(age, 3, NA))
  error <- expect_error(hl_fit(growth, broken), "row 3\\b", class = "hlcore_data_error")
  expect_equal(error$code, "data_error")
  expect_s3_class(error, "hlcore_input_error")
  expect_error(hl_fit(list(parameters = 1), children), class = "hlcore_model_error")
  expect_error(hl_fit(growth, children, seed = 1.5), "seed", class = "hlcore_input_error")
  expect_error(hl_fit(growth, children, sead = 1), "sead", class = "hlcore_error")
  expect_error(hl$fitt, "fitt", class = "hlcore_input_error")
})

test_that("setting up names what is missing", {
  expect_error(hl_setup(), "source", class = "hlcore_input_error")
  expect_error(hl_setup(".", python = "no-such-python"), "3.11", class = "hlcore_setup_error")
})
