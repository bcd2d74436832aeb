# Appends R's answer, as JSON, to each line of the standard input. generate.py runs it.
library(splines)
d <- read.csv(commandArgs(TRUE)[1])
d$t <- d$t == "True"
d$o <- ordered(d$o, c("low", "mid", "high"))

listed <- function(x) paste0("[", paste(x, collapse = ","), "]")
digits <- function(x) sprintf("%.9g", x)

span <- function(X) {
  parts <- svd(X)
  axes <- parts$u[, parts$d > 1e-9 * max(parts$d), drop = FALSE]
  listed(c(ncol(axes), digits(sum((d$probe %*% axes)^2))))
}

columns <- function(f) listed(digits(d$probe %*% model.matrix(f, d)))

# The fixed span, the offset, and for each grouping its number of levels and its columns' span.
spans <- function(f) {
  fixed <- lme4::nobars(f)
  offset <- sum(model.offset(model.frame(fixed, d)) * d$probe)
  groups <- list()
  for (bar in lme4::findbars(f)) {
    made <- lme4::mkReTrms(list(bar), model.frame(lme4::subbars(f), d))
    count <- nlevels(made$flist[[1]])
    # Each row has one level, so adding up the levels' blocks of Z gives the term's columns.
    own <- t(rowsum(as.matrix(made$Zt), rep(seq_along(made$cnms[[1]]), count)))
    name <- paste(sort(all.vars(bar[[3]])), collapse = ":")
    groups[[name]] <- list(count, cbind(groups[[name]][[2]], own))
  }
  groups <- vapply(names(groups), function(name) {
    sprintf('"%s":[%d,%s]', name, groups[[name]][[1]], span(groups[[name]][[2]]))
  }, "")
  groups <- paste0("{", paste(groups, collapse = ","), "}")
  listed(c(span(model.matrix(fixed, d)), digits(offset), groups))
}

for (line in readLines("stdin")) {
  parts <- strsplit(line, "\t")[[1]]
  answer <- tryCatch(
    suppressWarnings(get(parts[1])(as.formula(paste("y ~", parts[2])))),
    error = function(error) "null"
  )
  cat(line, "\t", answer, "\n", sep = "")
}
