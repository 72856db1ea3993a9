//! Tests that cross the crate's layers. Each compares with a likelihood written out in full here.

mod clustered;
mod cox;
mod cubic;
mod deletion;
mod estimate;
mod layers;
mod predictors;
mod remainder;
mod search;
mod studies;
