# Turns the output of `cargo metadata` into a credit for each bundled crate.
crates <- jsonlite::fromJSON(file("stdin"))$packages
crates <- crates[!is.na(crates$source), ]
authors <- vapply(crates$authors, function(names) toString(sub(" *<.*>", "", names)), "")
unnamed <- authors == ""
authors[unnamed] <- paste("the developers of", crates$name[unnamed])
cat(sprintf("\n%s %s (%s)\n  %s\n", crates$name, crates$version, crates$license, authors), sep = "")
