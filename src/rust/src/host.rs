//! Runs the core on worker threads, while R's own thread serves them.
//!
//! R's thread never computes. It evaluates the R functions that the workers ask for, reports
//! progress and watches for Ctrl-C. So no worker touches R, and a panic ends only a worker.

use std::ffi::{c_int, c_void};
use std::sync::mpsc::{channel, RecvTimeoutError, Sender};
use std::sync::Once;
use std::time::{Duration, Instant};

use extendr_api::prelude::{extendr, extendr_module, pairlist, List, Operators, Robj};
use fulcrum_core::error::{Error, Result};
use fulcrum_core::kernel::control::{with_threads, Control};

use crate::arguments::Arguments;
use crate::reply::{respond, Failure, Numbers, Outcome};

const POLL: Duration = Duration::from_millis(100);

extern "C" {
    fn R_CheckUserInterrupt();
    fn R_ToplevelExec(function: extern "C" fn(*mut c_void), data: *mut c_void) -> c_int;
}

/// A worker's wish to have one of R's functions evaluated.
struct Call {
    function: usize,
    input: Vec<f64>,
    depth: usize,
    answer: Sender<Option<Vec<f64>>>,
}

/// What a worker is given: the means to be stopped, and the way to each of R's functions.
pub struct Workplace {
    pub control: Control,
    calls: Sender<Option<Call>>,
}

/// The receiving end of a [`Workplace`], which stays on R's thread.
pub struct Host {
    calls: std::sync::mpsc::Receiver<Option<Call>>,
    functions: [Option<Robj>; 2],
    progress: Option<Robj>,
    threads: usize,
}

/// A bare check would jump over Rust's destructors, so the jump is caught at once.
fn interrupt_is_pending() -> bool {
    extern "C" fn check(_: *mut c_void) {
        // SAFETY: this runs on R's thread, and its frame has nothing to drop.
        unsafe { R_CheckUserInterrupt() }
    }
    // SAFETY: this runs on R's thread, and `check` ignores its argument.
    unsafe { R_ToplevelExec(check, std::ptr::null_mut()) == 0 }
}

impl Workplace {
    /// The function at this position, for workers to call.
    pub fn function(
        &self,
        function: usize,
    ) -> impl Fn(&[f64], usize) -> Result<Vec<f64>> + Sync + '_ {
        move |input, depth| {
            self.control.check()?;
            let (answer, answered) = channel();
            let call = Call { function, input: input.to_vec(), depth, answer };
            self.calls.send(Some(call)).map_err(|_| Error::External)?;
            answered.recv().ok().flatten().ok_or(Error::External)
        }
    }
}

/// Tells the host that the work is over, however it ended.
struct Farewell<'a>(&'a Workplace);

impl Drop for Farewell<'_> {
    fn drop(&mut self) {
        drop(self.0.calls.send(None));
    }
}

impl Host {
    /// `settings` holds `threads` and perhaps a `progress` function.
    pub fn new(settings: &Arguments, functions: [Option<Robj>; 2]) -> Result<(Self, Workplace)> {
        let (sender, calls) = channel();
        let host = Self {
            calls,
            functions,
            progress: settings.optional("progress").cloned(),
            threads: settings.count("threads")?,
        };
        Ok((host, Workplace { control: Control::default(), calls: sender }))
    }

    fn serve(&self, call: &Call) -> Option<Vec<f64>> {
        let function = self.functions[call.function].as_ref()?;
        function.call(pairlist!(&call.input, call.depth as i32)).ok()?.as_real_vector()
    }

    /// Whether to go on. The progress function returns `FALSE` if it was itself interrupted.
    fn poll(&self, control: &Control) -> bool {
        let (stage, share) = control.progress();
        let report = |function: &Robj| {
            function
                .call(pairlist!(stage as f64, share))
                .is_ok_and(|go_on| go_on.as_bool() == Some(true))
        };
        !interrupt_is_pending() && self.progress.as_ref().map_or(true, report)
    }

    pub fn run<T: Send>(
        self,
        workplace: &Workplace,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Outcome<T> {
        // A panic is reported through R, so it need not be printed too.
        static QUIET: Once = Once::new();
        QUIET.call_once(|| std::panic::set_hook(Box::new(|_| {})));
        let threads = self.threads;
        std::thread::scope(|scope| {
            let start = move || {
                let _farewell = Farewell(workplace);
                with_threads(threads, work)
            };
            let worker = std::thread::Builder::new()
                .spawn_scoped(scope, start)
                .map_err(|_| Error::Threads)?;
            // Owning the receiver here releases any waiting worker should this thread unwind.
            let (host, mut polled, mut interrupted) = (self, Instant::now(), false);
            loop {
                match host.calls.recv_timeout(POLL) {
                    Ok(Some(call)) => drop(call.answer.send(host.serve(&call))),
                    Err(RecvTimeoutError::Timeout) => {}
                    Ok(None) | Err(RecvTimeoutError::Disconnected) => break,
                }
                if polled.elapsed() >= POLL && !interrupted {
                    (interrupted, polled) = (!host.poll(&workplace.control), Instant::now());
                    interrupted.then(|| workplace.control.cancel());
                }
            }
            let result = worker.join().map_err(Failure::from_panic)?;
            Ok(if interrupted { Err(Error::Cancelled) } else { result }?)
        })
    }
}

/// Runs work that needs none of R's functions.
pub fn run_plain<T: Send>(
    request: &Arguments,
    work: impl FnOnce(&Control) -> Result<T> + Send,
) -> Outcome<T> {
    let (host, workplace) = Host::new(request, [None, None])?;
    host.run(&workplace, || work(&workplace.control))
}

// Panics on a worker, so that the tests can show what becomes of a fault in the core.
#[extendr]
fn rust_panic(request: List) -> List {
    respond(|| {
        run_plain(&Arguments::new(&request), |_| -> Result<Numbers> {
            panic!("a deliberate fault, 100%s")
        })
        .map(Into::into)
    })
}

extendr_module! {
    mod host;
    fn rust_panic;
}
