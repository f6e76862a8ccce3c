\name{hl}
\alias{hl}
\alias{hlcore}
\alias{hlcore-package}
\docType{data}
\title{Every function of the Python package}
\description{
\code{hl$endpoints(fit)} calls Python's \code{hlcore.endpoints(fit)}, and so on for each public
name. Print \code{hl} to list them, and \code{hl$endpoints} to read its help.
}
\usage{hl}
\section{Values}{
\itemize{
\item A data frame keeps its factors, dates, times and \code{NA}. In results, ids and factors have
the types that they had in your data. Those types are not in a saved fit, so its ids are text.
\item A whole number need not be written \code{1L}.
\item A vector or a list with names is a dict, and one without is a list. A vector of length 1 is a
single value; write \code{list(7)} where Python asks for a list. A matrix is a list of its rows.
\item A figure is drawn on R's current device.
\item Other objects stay in Python, and their attributes and methods follow a \code{$}.
}
}
\section{Conditions}{
Each has a \code{code}, and the class \code{hlcore_} followed by that code.

A warning is an \code{hlcore_warning} too, and its code is that of the finding, such as
\code{"iteration_limit"}.

An error is an \code{hlcore_error} too. Its code is \code{"input_error"}, \code{"model_error"},
\code{"data_error"}, \code{"setup_error"} or \code{"python_error"}. The second and the third are
also of the class \code{hlcore_input_error}.
}
\examples{
\donttest{
model <- hl$library_model("hiv")
trial <- hl$simulate(model, hl$library_design("hiv"), seed = 1)
head(as.data.frame(trial))
tryCatch(hl$library_model("hvi"), hlcore_error = function(error) error$code)
}
}
