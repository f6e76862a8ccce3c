\name{hlcore_fit}
\alias{hlcore_fit}
\alias{ranef}
\alias{summary.hlcore_fit}
\alias{coef.hlcore_fit}
\alias{vcov.hlcore_fit}
\alias{confint.hlcore_fit}
\alias{logLik.hlcore_fit}
\alias{nobs.hlcore_fit}
\alias{fitted.hlcore_fit}
\alias{predict.hlcore_fit}
\alias{residuals.hlcore_fit}
\alias{ranef.hlcore_fit}
\alias{plot.hlcore_fit}
\title{Methods for a fit}
\description{
Parameters and effects are on their link scale, and error terms and taus on their own. After a
bootstrap, the estimates are the corrected ones unless \code{corrected = FALSE}.
}
\usage{
\method{summary}{hlcore_fit}(object, level = 0.95, ...)
\method{coef}{hlcore_fit}(object, ...)
\method{vcov}{hlcore_fit}(object, ...)
\method{confint}{hlcore_fit}(object, parm, level = 0.95, ...)
\method{logLik}{hlcore_fit}(object, ...)
\method{nobs}{hlcore_fit}(object, ...)
\method{fitted}{hlcore_fit}(object, ...)
\method{predict}{hlcore_fit}(object, times, ..., newdata)
\method{residuals}{hlcore_fit}(object, type = NULL, ...)
\method{ranef}{hlcore_fit}(object, ...)
\method{plot}{hlcore_fit}(x, which = "subjects", ...)
}
\arguments{
\item{object, x}{A fit.}
\item{level}{The probability of each interval.}
\item{parm}{The names or the positions of some estimates.}
\item{times}{The times to predict at: for a typical subject, or for the fitted one that is named in
\code{subject}. If left out, the predictions are those of the observations.}
\item{newdata}{The first rows of new subjects, who are then forecast at \code{times}.}
\item{type}{\code{"iwres"}, \code{"cwres"} or \code{"npde"}, for that column alone.}
\item{which}{A figure, such as \code{"subjects"}, \code{"population"}, \code{"observed"},
\code{"residuals"}, \code{"random_effects"}, \code{"vpc"}, \code{"posterior"} or \code{"traces"}.}
\item{...}{Other arguments of the Python function, such as those that printing \code{hl$predict},
\code{hl$residuals} or \code{hl$plot_vpc} shows.}
}
\details{
\code{AIC} and \code{BIC} work through \code{logLik}. They are \code{NA} for an h-likelihood, which
is no likelihood of the data, and for a posterior; \code{hl$compare} ranks posteriors. The sample
size of \code{BIC} is the number of subjects.

Observations come in order of subject and time, which need not be that of your data frame. Join on
\code{id}, \code{time} and \code{observable}.

A fit by \code{"bayes"} converts for the \pkg{posterior} package, as by
\code{posterior::as_draws_df(fit)}.
}
\value{
\code{summary} gives a list with \code{coefficients}, \code{converged}, the code of the
\code{verdict}, and the \code{text} that is printed. \code{predict}, \code{residuals} and
\code{ranef} give data frames. The others give what they do for any model in R.
}
