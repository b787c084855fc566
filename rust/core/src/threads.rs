//! The crate's own thread pool, rebuilt after `fork()` or a change of size.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use rayon::{ThreadPool, ThreadPoolBuilder};

static REQUESTED: AtomicUsize = AtomicUsize::new(0);
static POOL: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);

/// Sets the number of threads; 0 means one per core.
pub fn set_threads(count: usize) {
    REQUESTED.store(count, Ordering::Relaxed);
}

/// The number of threads that parallel work uses.
pub fn threads() -> usize {
    match REQUESTED.load(Ordering::Relaxed) {
        0 => std::thread::available_parallelism().map_or(1, usize::from),
        count => count,
    }
}

/// Runs `work` so that any rayon parallelism inside it uses this crate's pool.
pub fn install<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    let (process, count) = (std::process::id(), threads());
    let pool = {
        let mut slot = POOL.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        match slot.as_ref() {
            Some((owner, pool)) if *owner == process && pool.current_num_threads() == count => {
                pool.clone()
            }
            _ => {
                let builder = ThreadPoolBuilder::new().num_threads(count);
                let pool = Arc::new(builder.build().expect("cannot start threads"));
                // A forked child has none of the old pool's threads, so it must not wait for them.
                std::mem::forget(
                    slot.replace((process, pool.clone()))
                        .filter(|old| old.0 != process),
                );
                pool
            }
        }
    };
    pool.install(work)
}
