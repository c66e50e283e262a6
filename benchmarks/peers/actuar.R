# Rscript actuar.R MODEL IN OUT.csv. Prints the seconds of fit and predict alone.
suppressMessages({
  library(actuar)
  library(data.table)
})
setDTthreads(0)
arguments <- commandArgs(trailingOnly = TRUE)
model <- arguments[1]

# Dated vehicles and their claims, as exposure and losses by fleet and year.
earned <- function(folder) {
  terms <- fread(file.path(folder, "policies.csv"))
  claims <- fread(file.path(folder, "claims.csv"))
  claims[terms, on = .(vehicle, date >= start, date <= end), year := i.year]
  days <- unique(terms[, .(start, end)])
  days[, covered := as.integer(end - start) + 1]
  days[, is_annual := covered >= 365 & mday(end + 1L) == mday(start)]
  days[, exposure := ifelse(is_annual, 1, covered / (365 + (year(start) %% 4 == 0)))]
  terms[days, on = .(start, end), exposure := i.exposure]
  cells <- terms[, .(exposure = sum(exposure), amount = 0), by = .(contract = fleet, year)]
  losses <- claims[, .(amount = sum(amount)), by = .(contract = fleet, year)]
  cells[losses, on = .(contract, year), amount := i.amount]
}

long <- if (dir.exists(arguments[2])) earned(arguments[2]) else fread(arguments[2])
# Filling matrices by position is several times faster than dcast() on a text id.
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
