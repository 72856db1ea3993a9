# `ivreg()` of the packages ivreg and AER, by real refits.

# A deletion can leave the instruments too few, which the columns of the regression do not show.
ivreg_traits <- function(fit) new_traits(hides_columns = TRUE)
