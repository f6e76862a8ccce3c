library(testthat)
library(hlcore)

test_check("hlcore")
