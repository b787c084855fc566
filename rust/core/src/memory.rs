//! Large buffers whose allocation fails with an error, never with an abort.

use std::alloc::{Layout, alloc_zeroed};
use std::fs::read_to_string;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::kernels::Tile;

const CACHE_LINE: usize = 64;
/// The bytes from which a request is worth a word with the system.
const LARGE: usize = 128 << 20;
const WORKING_BLOCK: usize = 31 << 20;

/// Refuses a size that the system cannot back. An allocation alone proves nothing, since pages
/// are promised before they exist.
pub fn check_available(bytes: usize) -> Result<()> {
    if bytes > LARGE && available().is_some_and(|free| bytes > free) {
        return Err(Error::OutOfMemory { bytes });
    }
    Ok(())
}

/// Free memory and swap on Linux, within the container's limit.
fn available() -> Option<usize> {
    let table = read_to_string("/proc/meminfo").ok()?;
    let kilobytes = |name: &str| -> Option<usize> {
        table
            .lines()
            .find_map(|line| line.strip_prefix(name))?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    let free = (kilobytes("MemAvailable:")? + kilobytes("SwapFree:")?).saturating_mul(1024);
    let limits = limit_files(&read_to_string("/proc/self/cgroup").unwrap_or_default())
        .into_iter()
        .filter_map(|path| read_to_string(path).ok()?.trim().parse().ok());
    Some(limits.fold(free, usize::min))
}

/// The files that limit a process's control group and every group around it, in versions 2 and 1.
fn limit_files(membership: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for (controller, name) in [("", "memory.max"), ("memory", "memory.limit_in_bytes")] {
        let own = membership.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            let listed = controllers.split(',').any(|each| each == controller);
            listed.then_some(group.trim_start_matches('/'))
        });
        let mount = Path::new("/sys/fs/cgroup").join(controller);
        let groups = Path::new(own.unwrap_or_default()).ancestors();
        files.extend(groups.map(|group| mount.join(group).join(name)));
    }
    files
}

/// Lets a loop's working arrays use the same pages each time round.
///
/// glibc keeps freed pages only up to twice the largest block that has yet been freed, if that was under
/// 32 MiB. A loop that needs more pays for a fault on each page, which can take half of its time.
pub fn keep_working_pages() {
    let mut untouched = Vec::<u8>::new();
    if untouched.try_reserve_exact(WORKING_BLOCK).is_ok() {
        std::hint::black_box(untouched);
    }
}

/// Returns to the system what the process has freed, which would otherwise add to a later peak.
pub fn release_freed() {
    // SAFETY: it only gives back pages that are not in use.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// The same before a factor of so many tiles is allocated, if that is large.
pub fn make_room_for(tiles: usize) {
    if tiles > LARGE / size_of::<Tile>() {
        release_freed();
    }
}

/// `len` zeros, whose pages are not touched until they are used.
pub fn zeros(len: usize) -> Result<Vec<f64>> {
    let bytes = len.saturating_mul(size_of::<f64>());
    check_available(bytes)?;
    let layout = Layout::array::<f64>(len).map_err(|_| Error::OutOfMemory { bytes })?;
    if len == 0 {
        return Ok(Vec::new());
    }
    // SAFETY: the layout is not empty.
    let start = unsafe { alloc_zeroed(layout) };
    if start.is_null() {
        return Err(Error::OutOfMemory { bytes });
    }
    #[cfg(target_os = "linux")]
    if bytes >= 4 << 20 {
        let skip = start.align_offset(4096);
        // SAFETY: the range lies inside the allocation, and the advice does not change its contents.
        unsafe { libc::madvise(start.add(skip).cast(), bytes - skip, libc::MADV_HUGEPAGE) };
    }
    // SAFETY: the global allocator gave this layout, and zero bits are a valid `f64`.
    Ok(unsafe { Vec::from_raw_parts(start.cast(), len, len) })
}

/// Asks the processor to fetch what will soon be used. Any address will do.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    // SAFETY: a prefetch reads nothing, and every x86-64 processor has it.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast())
    };
    let _ = address;
}

/// Tiles that start on a cache line.
#[derive(Default)]
pub struct Tiles {
    numbers: Vec<f64>,
    skip: usize,
    len: usize,
}

impl Tiles {
    pub fn zeros(len: usize) -> Result<Tiles> {
        let numbers = zeros(len.saturating_mul(16).saturating_add(CACHE_LINE / 8))?;
        let skip = numbers.as_ptr().addr().wrapping_neg() % CACHE_LINE / 8;
        Ok(Tiles { numbers, skip, len })
    }

    /// Makes room for at least `len` tiles, with unspecified contents.
    pub fn grow(&mut self, len: usize) -> Result<()> {
        if self.len < len {
            *self = Tiles::default();
            *self = Tiles::zeros(len)?;
        }
        Ok(())
    }
}

impl Deref for Tiles {
    type Target = [Tile];

    fn deref(&self) -> &[Tile] {
        &self.numbers[self.skip..].as_chunks().0.as_chunks().0[..self.len]
    }
}

impl DerefMut for Tiles {
    fn deref_mut(&mut self) -> &mut [Tile] {
        &mut self.numbers[self.skip..]
            .as_chunks_mut()
            .0
            .as_chunks_mut()
            .0[..self.len]
    }
}

/// A slice that several threads use at once, each writing parts that no other touches.
pub struct Shared<T> {
    start: *mut T,
    len: usize,
}

// SAFETY: access goes through unsafe methods, whose callers rule out races.
unsafe impl<T: Send> Sync for Shared<T> {}
// SAFETY: as for `Sync`.
unsafe impl<T: Send> Send for Shared<T> {}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Shared<T> {}

impl<T> Shared<T> {
    #[inline(always)]
    pub fn new(slice: &mut [T]) -> Self {
        Shared {
            start: slice.as_mut_ptr(),
            len: slice.len(),
        }
    }

    #[inline(always)]
    pub fn address(self, index: usize) -> *mut T {
        debug_assert!(index <= self.len);
        self.start.wrapping_add(index)
    }

    /// # Safety
    /// The slice is still alive, the part lies inside it, and nothing writes the part during `'a`.
    #[inline(always)]
    pub unsafe fn part<'a>(self, start: usize, len: usize) -> &'a [T] {
        debug_assert!(start + len <= self.len);
        // SAFETY: the caller's contract.
        unsafe { std::slice::from_raw_parts(self.start.add(start), len) }
    }

    /// # Safety
    /// The slice is still alive, the part lies inside it, and nothing else uses the part during `'a`.
    #[inline(always)]
    pub unsafe fn part_mut<'a>(self, start: usize, len: usize) -> &'a mut [T] {
        debug_assert!(start + len <= self.len);
        // SAFETY: the caller's contract.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(start), len) }
    }

    /// # Safety
    /// As for `part_mut`.
    #[inline(always)]
    pub unsafe fn at<'a>(self, index: usize) -> &'a mut T {
        debug_assert!(index < self.len);
        // SAFETY: the caller's contract.
        unsafe { &mut *self.start.add(index) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_enclosing_control_group_is_read() {
        let expected = [
            "jobs/7/memory.max",
            "jobs/memory.max",
            "memory.max",
            "memory/slurm/memory.limit_in_bytes",
            "memory/memory.limit_in_bytes",
        ];
        assert_eq!(
            limit_files("4:cpu,memory:/slurm\n0::/jobs/7\n"),
            expected.map(|file| Path::new("/sys/fs/cgroup").join(file))
        );
    }
}
