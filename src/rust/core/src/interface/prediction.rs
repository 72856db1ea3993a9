//! What a model predicts for rows that it was not fitted to.

/// The prediction for one row.
#[derive(Debug, Clone, Copy)]
pub struct Prediction {
    /// The response.
    pub observed: f64,
    /// The fitted value, on the scale of the response.
    pub fitted: f64,
    /// A number that moves whenever a predictor behind the fitted value does, even where that value
    /// has flattened out. Only its changes mean anything.
    pub fingerprint: f64,
    /// What the row adds to the deviance of the rest. Rows that are not independent have equal
    /// shares of what they add together.
    pub deviance: f64,
}

impl Prediction {
    /// For an event indicator with the mean `fitted`.
    pub(crate) fn of_event(event: bool, fitted: f64, deviance: f64) -> Self {
        Self { observed: f64::from(u8::from(event)), fitted, fingerprint: fitted.ln(), deviance }
    }
}
