//! Sums that remember their rounding errors, so that a large term can be taken out again.

/// A running total.
pub trait Total: Copy + Default {
    fn add(&mut self, term: f64);
    fn absorb(&mut self, other: Self);
    fn value(self) -> f64;
}

/// A total with about twice the digits of a double (Knuth's two-sum).
#[derive(Debug, Clone, Copy, Default)]
pub struct Compensated {
    pub high: f64,
    pub low: f64,
}

impl Compensated {
    /// What has been added since the total was `earlier`.
    pub fn since(self, earlier: Self) -> f64 {
        (self.high - earlier.high) + (self.low - earlier.low)
    }
}

impl Total for Compensated {
    fn add(&mut self, term: f64) {
        let sum = self.high + term;
        let taken = sum - self.high;
        self.low += (self.high - (sum - taken)) + (term - taken);
        self.high = sum;
    }

    fn absorb(&mut self, other: Self) {
        self.add(other.high);
        self.low += other.low;
    }

    fn value(self) -> f64 {
        self.high + self.low
    }
}

impl Total for f64 {
    fn add(&mut self, term: f64) {
        *self += term;
    }

    fn absorb(&mut self, other: Self) {
        *self += other;
    }

    fn value(self) -> f64 {
        self
    }
}
