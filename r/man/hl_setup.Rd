\name{hl_setup}
\alias{hl_setup}
\title{Set up the Python that hlcore runs in}
\description{
Makes a Python environment for this package alone, and installs the Python package into it. Call it
once. Later R sessions find that environment themselves.
}
\usage{
hl_setup(source, python = NULL)
}
\arguments{
\item{source}{Where the Python package is: the folder of a checkout, the file of a wheel, or a git
URL that begins with \code{git+}. It is on no package index. On Linux and macOS, all but a wheel
need a C compiler.}
\item{python}{The path of a Python of 3.11 or later. If left out, one is looked for on the path.}
}
\details{
The environment is in \code{tools::R_user_dir("hlcore")}. To use a Python of your own that has
hlcore, set the environment variable \code{RETICULATE_PYTHON} to it instead.
}
\value{The path of the environment's Python, invisibly.}
\examples{
\dontrun{
hl_setup("~/hlcore")
}
}
