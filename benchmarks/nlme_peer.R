# Fits the table named on the command line, each time that a line arrives on standard input.
suppressMessages(library(nlme))
table <- groupedData(conc ~ Time | Subject, read.csv(commandArgs(trailingOnly = TRUE)[1]))
cat(packageDescription("nlme")$Version, "\n")
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  fit <- nlme(
    conc ~ SSfol(Dose, Time, lKe, lKa, lCl), table,
    fixed = lKe + lKa + lCl ~ 1, random = pdDiag(lKa + lCl ~ 1),
    start = c(lKe = -2.5, lKa = 0.5, lCl = -3), method = "ML"
  )
  cat("[", paste(format(c(fixef(fit), fit$sigma), digits = 12), collapse = ","), "]\n")
  flush(stdout())
}
