//! What is known of every refit without up to some number of units, beyond its first-order terms.
//!
//! The names are those of "Significance in least squares" in docs/mathematics.md.

/// The sets that a proof is about.
#[derive(Clone, Copy)]
pub struct Sets<'a> {
    /// The most units in one.
    pub size: usize,
    /// How many copies of each unit may go, unless that is one.
    pub copies: Option<&'a [usize]>,
}

impl Sets<'_> {
    pub fn of_up_to(size: usize) -> Self {
        Self { size, copies: None }
    }

    /// The largest sum over any of them, given a value for each unit.
    pub fn largest_sum(self, values: impl IntoIterator<Item = f64>) -> f64 {
        let mut values: Vec<(usize, f64)> = values.into_iter().enumerate().collect();
        if values.iter().any(|(_, value)| value.is_nan()) {
            return f64::INFINITY;
        }
        values.retain(|&(_, value)| value > 0.0);
        let falling = |a: &(usize, f64), b: &(usize, f64)| b.1.total_cmp(&a.1);
        if self.copies.is_some() {
            values.sort_unstable_by(falling);
        } else if self.size < values.len() {
            values.select_nth_unstable_by(self.size, falling);
        }
        let (mut left, mut sum) = (self.size, 0.0);
        for (unit, value) in values {
            let taken = self.copies.map_or(1, |copies| copies[unit]).min(left);
            if taken > 0 {
                (left, sum) = (left - taken, sum + taken as f64 * value);
            }
        }
        sum
    }
}

/// Bounds that hold for all of some [`Sets`].
pub struct Region {
    /// How much further than to first order the estimate can move: towards 0, and away from it.
    pub remainders: [f64; 2],
    /// How far the model-based variance can be below `1 + z' z`, and above it.
    pub variance: [f64; 2],
    /// The least information that is left.
    pub least: f64,
    /// `|d|` and `|t|`, unless a level may lose only some of its rows.
    pub moves: Option<[f64; 2]>,
    /// For least squares, the squared lengths of the changes in `z` and in `r`.
    pub squares: Option<[f64; 2]>,
    /// For a glm, the share of itself by which each row's weight can change.
    pub bends: Vec<f64>,
    /// What rounding may have done to the estimate, or to the length of the scores.
    pub rounding: f64,
    /// The share by which it may have changed a variance.
    pub relative_rounding: f64,
}

impl Region {
    /// That of a refit itself, which has this `error` in standard errors.
    pub fn of_one_refit(error: f64) -> Self {
        Self {
            remainders: [0.0; 2],
            variance: [0.0; 2],
            least: 1.0,
            moves: None,
            squares: None,
            bends: Vec::new(),
            rounding: error,
            relative_rounding: error,
        }
    }
}

/// The first size up to `most + 1` that a search by halves does not find ruled out. Any size that
/// is ruled out takes all smaller ones with it, so the test need not be monotone.
pub fn first_not<E>(
    most: usize,
    mut is_ruled_out: impl FnMut(usize) -> Result<bool, E>,
) -> Result<usize, E> {
    let (mut proved, mut open) = (0, most + 1);
    while proved + 1 < open {
        let size = (proved + open) / 2;
        *(if is_ruled_out(size)? { &mut proved } else { &mut open }) = size;
    }
    Ok(open)
}
