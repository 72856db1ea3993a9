//! What became of one unit, or of one target without it.

/// An outcome.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub enum Status {
    /// Every number is available.
    #[default]
    Ok,
    /// The unit adds nothing to the equations.
    Uninformative,
    /// The remaining data say nothing of some direction.
    NotIdentified,
    /// The likelihood of the remaining data keeps rising along some direction.
    NoFiniteEstimate,
    /// The step or the solution leaves the valid region.
    OutOfRange,
    /// The search for the solution failed.
    NotConverged,
}

impl Status {
    /// Every status, in the order of `status as usize`.
    pub const ALL: [Self; 6] = [
        Self::Ok,
        Self::Uninformative,
        Self::NotIdentified,
        Self::NoFiniteEstimate,
        Self::OutOfRange,
        Self::NotConverged,
    ];

    /// The name by which callers know it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Uninformative => "uninformative",
            Self::NotIdentified => "not_identified",
            Self::NoFiniteEstimate => "no_finite_estimate",
            Self::OutOfRange => "out_of_range",
            Self::NotConverged => "not_converged",
        }
    }

    /// The status with this name.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|status| status.name() == name)
    }
}
