# Rscript actuar.R MODEL IN.csv OUT.csv. Prints the seconds of fit and predict alone.
suppressMessages({
  library(actuar)
  library(data.table)
})
setDTthreads(0)
arguments <- commandArgs(trailingOnly = TRUE)
model <- arguments[1]

# Filling matrices by position is several times faster than dcast() on a text id.
long <- fread(arguments[2])
first <- which(!duplicated(long$contract))
ids <- long$contract[first]
position <- if (is.character(ids)) chmatch(long$contract, ids) else match(long$contract, ids)
cell <- position + (long$year - min(long$year)) * length(ids)
by_year <- function(values, name) {
  table <- matrix(NA_real_, length(ids), 10, dimnames = list(NULL, paste0(name, "_", 1:10)))
  table[cell] <- values
  table
}
wide <- data.table(
  contract = seq_along(ids),
  by_year(long[[4]] / long$exposure, "ratio"),
  by_year(long$exposure, "exposure")
)
if (model == "hierarchical") {
  wide[, `:=`(region = long$region[first], sector = long$sector[first])]
  setorder(wide, region, sector)
  ids <- ids[wide$contract]
  # Contracts are numbered within their sector, or cm() is twenty times slower.
  wide[, `:=`(region = rleid(region), sector = rleid(sector), contract = rowid(sector))]
}
setDF(wide)
rm(long, position, cell)

seconds <- system.time(rate <- switch(model,
  "buhlmann-straub" = predict(
    cm(~contract, wide, ratios = ratio_1:ratio_10, weights = exposure_1:exposure_10)
  ),
  "hierarchical" = predict(cm(
    ~ region + region:sector + region:sector:contract, wide,
    ratios = ratio_1:ratio_10, weights = exposure_1:exposure_10
  ))$contract,
  "regression" = predict(cm(
    ~contract, wide,
    ratios = ratio_1:ratio_10, weights = exposure_1:exposure_10,
    regformula = ~time, regdata = data.frame(time = 1:10), adj.intercept = TRUE
  ), newdata = data.frame(time = 11))
))[["elapsed"]]
fwrite(data.table(contract = ids, rate = as.numeric(rate)), arguments[3])
cat(seconds)
