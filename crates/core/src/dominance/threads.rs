//! A parallel `map` on scoped threads, which shares one long computation between the threads that a
//! budget allows.

use std::sync::Mutex;

/// Applies `work` to each item on up to `threads` threads, and returns the results in the order of
/// the items. It uses at most one thread for every two items.
pub(crate) fn map<I: Send, T: Send>(
    items: impl ExactSizeIterator<Item = I> + Send,
    threads: usize,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    let threads = threads.min(items.len() / 2);
    map_large(items, threads, work)
}

/// Works like [`map`], for items so large that a single one is worth a thread.
pub(crate) fn map_large<I: Send, T: Send>(
    items: impl ExactSizeIterator<Item = I> + Send,
    threads: usize,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    let threads = threads.min(items.len());
    if threads <= 1 {
        return items.map(work).collect();
    }
    // Each thread takes the next item when it is free, which evens out items of unequal cost.
    let items = Mutex::new(items.enumerate());
    let next = || items.lock().ok()?.next();
    let share = || -> Vec<_> {
        let done = std::iter::from_fn(next).map(|(place, item)| (place, work(item)));
        done.collect()
    };
    let mut done = std::thread::scope(|scope| {
        let helpers: Vec<_> = (1..threads).map(|_| scope.spawn(share)).collect();
        let mut done = share();
        for helper in helpers {
            let found = helper.join();
            done.extend(found.unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        done
    });
    done.sort_unstable_by_key(|(place, _)| *place);
    done.into_iter().map(|(_, result)| result).collect()
}
