fit <- hl_fit(growth, children, "laplace")

test_that("each method gives what Python does", {
  folder <- in_python(
    "fit = hlcore.fit(model, data, 'laplace')",
    "fit.table(0.9).to_csv('table.csv')",
    "fit.covariance().to_csv('covariance.csv')",
    "fit.subjects().to_csv('subjects.csv')",
    "fit.predictions().to_csv('predictions.csv')",
    "hlcore.residuals(fit).to_csv('residuals.csv')",
    "hlcore.predict(fit, [9], subject='F03').to_csv('predicted.csv')",
    "pd.DataFrame([[fit.loglik, fit.aic, fit.bic]]).to_csv('criteria.csv', index=False)",
    "open('summary.txt', 'w', encoding='utf-8').write(fit.summary() + '\\n')"
  )
  table <- read_table(folder, "table.csv", row.names = 1)
  expect_equal(coef(fit), setNames(table$estimate, row.names(table)))
  expect_equal(unname(confint(fit, level = 0.9)), cbind(table$lower, table$upper))
  expect_equal(dimnames(confint(fit, "girl", 0.9)), list("girl", c("5 %", "95 %")))
  expect_equal(vcov(fit), as.matrix(read_table(folder, "covariance.csv", row.names = 1)))
  expect_equal(c(logLik(fit), AIC(fit), BIC(fit)), unname(unlist(read_table(folder, "criteria.csv"))))
  expect_equal(ranef(fit)$level, read_table(folder, "subjects.csv")$b_level)
  expect_equal(fitted(fit), read_table(folder, "predictions.csv")$individual)
  expect_equal(predict(fit)$population, read_table(folder, "predictions.csv")$population)
  expect_equal(residuals(fit, "npde"), read_table(folder, "residuals.csv")$npde)
  expect_equal(predict(fit, 9, subject = "F03")$upper, read_table(folder, "predicted.csv")$upper)
  text <- readLines(file.path(folder, "summary.txt"), encoding = "UTF-8")
  expect_equal(capture.output(summary(fit)), enc2native(text))
  expect_equal(capture.output(fit), enc2native(text))
})

test_that("a linear model agrees with nlme", {
  peer <- nlme::lme(distance ~ Sex + age, children, ~ 1 | Subject, method = "ML")
  expect_equal(AIC(fit), AIC(peer), tolerance = 1e-6)
  expect_equal(unname(coef(fit)[c("level", "girl", "slope")]), unname(nlme::fixef(peer)),
               tolerance = 1e-3)
  expect_equal(ranef(fit)[row.names(ranef(peer)), "level"], ranef(peer)[[1]], tolerance = 1e-3)
  expect_equal(nobs(fit), 108)
})

test_that("a fit saved in either language opens in the other", {
  folder <- tempfile()
  dir.create(folder)
  sampled <- hl_fit(growth, children, "saem", seed = 1)
  hl_save(sampled, file.path(folder, "r.hlfit"))
  in_python(
    "fit = hlcore.fit(model, data, 'saem', seed=1)",
    "assert hlcore.load('r.hlfit').estimates == fit.estimates",
    "fit.save('python.hlfit')",
    folder = folder
  )
  expect_identical(coef(hl_load(file.path(folder, "python.hlfit"))), coef(sampled))
})

test_that("a fit from another session says how to keep one", {
  expect_error(coef(unserialize(serialize(fit, NULL))), "hl_save", class = "hlcore_input_error")
})

test_that("a bootstrap corrects the estimates, and an h-likelihood has no AIC", {
  corrected <- hl_fit(growth, children, bootstrap = 20, seed = 1)
  expect_equal(coef(corrected), corrected$corrected$estimates)
  expect_equal(coef(corrected, corrected = FALSE), corrected$estimates)
  expect_true(is.na(AIC(corrected)))
})

test_that("a posterior converts for the posterior package", {
  skip_if_not_installed("posterior")
  sampled <- hl_fit(growth, children, "bayes", seed = 1)
  draws <- posterior::as_draws_array(sampled)
  expect_equal(posterior::nchains(draws), 4)
  theirs <- posterior::summarise_draws(draws, "mean", "rhat")
  expect_equal(setNames(as.numeric(theirs$mean), theirs$variable), coef(sampled))
  expect_equal(as.numeric(theirs$rhat), sampled$table()$r_hat, tolerance = 1e-3)
  expect_error(posterior::as_draws_df(fit), "bayes", class = "hlcore_input_error")
})

test_that("new subjects are forecast", {
  known <- children[children$Subject == "M10" & children$age < 12, ]
  forecast <- predict(fit, 14, newdata = known)
  expect_identical(forecast$id, known$Subject[1])
  expect_gt(forecast$lower, predict(fit, 14, covariates = c(Sex = "Male"))$estimate - 1)
})

test_that("figures are drawn on R's device", {
  pdf(NULL)
  on.exit(dev.off())
  dev.control("enable")
  drawn <- function() vapply(recordPlot()[[1]], function(step) toString(step[[2]][[1]][1]), "")
  plot(fit)
  expect_true("C_raster" %in% drawn())
  plot.new()
  hl$plot_endpoints(hl$endpoints(fit, c(rate = "slope"), draws = 20))
  expect_true("C_raster" %in% drawn())
})
