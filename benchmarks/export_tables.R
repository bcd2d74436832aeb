# Writes the benchmarks' tables as CSV files, from the R packages that publish them.
# Usage: Rscript benchmarks/export_tables.R FOLDER

folder <- commandArgs(trailingOnly = TRUE)[1]
if (is.na(folder)) stop("Name the folder to write to.")
dir.create(folder, showWarnings = FALSE, recursive = TRUE)

read <- function(package, name, file = name) {
  found <- new.env()
  data(list = file, package = package, envir = found)
  found[[name]]
}

save_as <- function(name, table) {
  write.csv(as.data.frame(table), file.path(folder, paste0(name, ".csv")), row.names = FALSE)
}

unchanged <- list(
  carData = "CES11",
  datasets = "ChickWeight",
  lme4 = c("Arabidopsis", "cbpp", "InstEval", "Penicillin", "sleepstudy", "VerbAgg"),
  MASS = c("bacteria", "mcycle", "petrol"),
  mice = "toenail",
  nlme = c("Oats", "Orthodont", "Ovary"),
  ordinal = "wine"
)
for (package in names(unchanged)) {
  for (name in unchanged[[package]]) save_as(name, read(package, name))
}

save_as("SP500", list(return = read("MASS", "SP500")))
save_as("cav", read("msm", "cav", file = "msmdata")[c("PTNUM", "years", "state", "sex")])
save_as("kidney", read("survival", "kidney", file = "cancer"))
save_as("konstantopoulos2011", read("metadat", "dat.konstantopoulos2011"))

# Each trial's log risk ratio, and its variance.
bcg <- read("metadat", "dat.bcg")
treated <- bcg$tpos + bcg$tneg
controls <- bcg$cpos + bcg$cneg
bcg$yi <- log(bcg$tpos / treated) - log(bcg$cpos / controls)
bcg$vi <- 1 / bcg$tpos - 1 / treated + 1 / bcg$cpos - 1 / controls
save_as("bcg", bcg)
