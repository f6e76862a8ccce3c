mixed <- data.frame(
  arm = factor(c("b", NA, "a"), c("b", "unused", "a")),
  grade = factor(c("low", "high", NA), c("low", "high"), ordered = TRUE),
  date = as.Date(c("2024-02-29", NA, "1969-12-31")),
  stamp = as.POSIXct(c("2024-03-31 03:30:15", "2024-01-01 00:00:00", NA), tz = "Europe/Paris"),
  wait = as.difftime(c(NA, 90, 0.5), units = "secs"),
  count = c(1L, NA, -3L),
  value = c(NA, 0.1, Inf),
  flag = c(TRUE, NA, FALSE),
  text = c("Thi\u00e9baut", "NA", NA),
  nothing = NA
)

test_that("a data frame of any length goes in and comes out intact", {
  expect_identical(there_and_back(mixed), mixed)
  expect_identical(there_and_back(mixed[1, ]), mixed[1, ])
  expect_named(there_and_back(mixed[0, ]), names(mixed))
})

test_that("whole numbers are ints, and other values keep their form", {
  shown <- function(x) call_python(reticulate::py_eval("repr"), list(x))
  expect_equal(shown(list(1, 1.5, 1e20, c(a = 2), I(7), 1:2, NULL, NA, factor("x"))),
               "[1, 1.5, 1e+20, {'a': 2}, [7], [1, 2], None, None, 'x']")
  expect_equal(shown(rbind(c(0, 1), c(84, 0))), "[[0, 1], [84, 0]]")
})

test_that("results have the ids of the data, of whatever type", {
  numbers <- as.integer(children$Subject)
  for (ids in list(children$Subject, numbers, numbers * 1e5, as.character(children$Subject))) {
    fit <- hl_fit(growth, transform(children, Subject = ids))
    expect_identical(fit$predictions()$id, ids)
    expect_identical(residuals(fit, simulations = 20)$id, ids)
  }
})

test_that("dates are times, and NA is no observation", {
  visits <- data.frame(id = 1, date = as.Date("2024-02-27") + c(0, 3, 10), distance = c(20, 21, NA))
  model <- hl$Model(parameters = growth$parameters["slope"],
                    observations = list(distance = list(predict = "slope * t", sigma = 1)))
  read <- hl$read_data(visits, model)
  expect_equal(read$n_observations, 2)
  expect_equal(as.data.frame(read)$time[1:2], c(0, 3))
})
