//! What became of one unit.

/// The outcome for a unit. The numbers are part of the interface to the bindings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Status {
    /// Every number is available.
    #[default]
    Ok = 1,
    /// The unit adds nothing to the likelihood.
    Uninformative = 3,
    /// Some coefficient cannot be estimated without the unit.
    NotIdentified = 4,
    /// The likelihood of the remaining data keeps rising along some direction.
    NoFiniteEstimate = 5,
    /// The step or the maximum leaves the valid region.
    OutOfRange = 6,
    /// The search for the maximum failed.
    NotConverged = 7,
}

impl Status {
    /// The status with this number.
    pub fn from_code(code: usize) -> Option<Self> {
        use Status::{
            NoFiniteEstimate, NotConverged, NotIdentified, Ok, OutOfRange, Uninformative,
        };
        [Ok, Uninformative, NotIdentified, NoFiniteEstimate, OutOfRange, NotConverged]
            .into_iter()
            .find(|&status| status as usize == code)
    }
}
