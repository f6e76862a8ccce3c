\name{hl_fit}
\alias{hl_fit}
\alias{hl_save}
\alias{hl_load}
\title{Fit a model, and keep the fit}
\description{
\code{hl_fit} fits a nonlinear mixed-effects model. \code{hl_save} writes the whole fit to a file,
which \code{hl_load}, Python and the command line all open. \code{saveRDS} cannot keep a fit.
}
\usage{
hl_fit(model, data, method = "hlik", ...)
hl_save(fit, path)
hl_load(path)
}
\arguments{
\item{model}{The path of a model file, a nested list with the same tables, or a model such as
\code{hl$library_model("hiv")}.}
\item{data}{A data frame, the path of a file, or what \code{hl$read_data} returns.}
\item{method}{One of \code{"hlik"}, \code{"laplace"}, \code{"focei"}, \code{"agq"}, \code{"saem"}
and \code{"bayes"}.}
\item{...}{Other arguments of Python's \code{fit}, such as \code{seed} and \code{bootstrap}. Print
\code{hl$fit} to see them all.}
\item{fit}{A fit.}
\item{path}{The path of a file.}
}
\value{
A fit, with \link[=hlcore_fit]{the usual methods}. Everything that it has in Python follows a
\code{$}, as in \code{fit$converged} and \code{fit$wald_test("beta2 - beta1")}.
}
\references{
Commenges, D., Jolly, D., Putter, H. and Thi\enc{é}{e}baut, R. (2010).
Inference in HIV dynamics models via hierarchical likelihood. arXiv:1002.0425.
}
\examples{
\donttest{
model <- list(
  parameters = list(
    ka = list(value = 1.5, tau = 0.5),
    CL = list(value = 0.04, tau = 0.3),
    V = list(value = 0.5)
  ),
  observations = list(
    conc = list(predict = "Dose / V * ka / (ka - CL / V) * (exp(-CL / V * t) - exp(-ka * t))",
                sigma = 1)
  )
)
fit <- hl_fit(model, Theoph, "laplace")
summary(fit)

path <- tempfile(fileext = ".hlfit")
hl_save(fit, path)
coef(hl_load(path))
}
}
