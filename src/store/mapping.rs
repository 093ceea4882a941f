//! A sparse memfd and a read-only view of it. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, MemfdFlags, SealFlags};
use rustix::mm::{Advice, MapFlags, ProtFlags};

/// A file of equal slots. A slot takes memory only for the pages written to it.
pub struct Mapping {
    file: OwnedFd,
    address: usize,
    length: usize,
    slot_bytes: usize,
    vacancies: Mutex<Vacancies>,
}

#[derive(Default)]
struct Vacancies {
    freed: BTreeSet<usize>,
    first_untouched: usize,
}

impl Mapping {
    /// `slot_bytes` must be whole pages, or freeing a slot would zero a page that is being sent.
    pub fn new(slots: usize, slot_bytes: usize) -> io::Result<Arc<Self>> {
        let length = slots
            .checked_mul(slot_bytes)
            .filter(|_| slot_bytes.is_multiple_of(rustix::param::page_size()))
            .ok_or(io::ErrorKind::InvalidInput)?;
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = rustix::fs::memfd_create("headstart-arena", flags)?;
        rustix::fs::ftruncate(&file, length as u64)?;
        rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK)?;
        let flags = MapFlags::SHARED | MapFlags::NORESERVE;
        // SAFETY: the kernel picks the address, so no existing memory is replaced.
        let address = unsafe {
            rustix::mm::mmap(
                std::ptr::null_mut(),
                length,
                ProtFlags::READ,
                flags,
                &file,
                0,
            )?
        };
        // SAFETY: the range is the mapping just made, and this advice changes no contents. It keeps
        // khugepaged away; a kernel without huge pages refuses it, which is as good.
        let _ = unsafe { rustix::mm::madvise(address, length, Advice::LinuxNoHugepage) };
        Ok(Arc::new(Self {
            file,
            address: address.expose_provenance(),
            length,
            slot_bytes,
            vacancies: Mutex::default(),
        }))
    }

    /// Copies `pieces` into a vacant slot.
    pub fn write(self: &Arc<Self>, pieces: &[Bytes]) -> io::Result<Slot> {
        let length: usize = pieces.iter().map(Bytes::len).sum();
        if length > self.slot_bytes {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let index = self.claim().ok_or(io::ErrorKind::StorageFull)?;
        let slot = Slot {
            mapping: Arc::clone(self),
            index,
            length,
        };
        let mut slices: Vec<IoSlice> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
        let mut rest = slices.as_mut_slice();
        let mut written = 0;
        while written < length {
            let count = rustix::io::pwritev(&self.file, rest, (slot.offset() + written) as u64)?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut rest, count);
            written += count;
        }
        Ok(slot)
    }

    /// Lowest first, so that the chunks of one fill tend to lie side by side.
    fn claim(&self) -> Option<usize> {
        let mut vacancies = self.vacancies.lock();
        vacancies.freed.pop_first().or_else(|| {
            let index = vacancies.first_untouched;
            (index < self.length / self.slot_bytes).then(|| {
                vacancies.first_untouched += 1;
                index
            })
        })
    }

    /// Where in the file `bytes` lies, if it points into this mapping.
    pub fn offset_of(&self, bytes: &[u8]) -> Option<u64> {
        let offset = bytes.as_ptr().addr().checked_sub(self.address)?;
        (offset < self.length).then_some(offset as u64)
    }

    pub fn file(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let address = std::ptr::with_exposed_provenance_mut(self.address);
        // SAFETY: every slice of the mapping borrows from a `Slot`, which keeps it alive.
        let _ = unsafe { rustix::mm::munmap(address, self.length) };
    }
}

/// A written slot, unchanged until dropped.
pub struct Slot {
    mapping: Arc<Mapping>,
    index: usize,
    length: usize,
}

impl Slot {
    fn offset(&self) -> usize {
        self.index * self.mapping.slot_bytes
    }
}

impl AsRef<[u8]> for Slot {
    fn as_ref(&self) -> &[u8] {
        let start = std::ptr::with_exposed_provenance(self.mapping.address + self.offset());
        // SAFETY: the slot lies inside the mapping, whose file cannot shrink. It was written before
        // this `Slot` was handed out, and is written or punched again only after the drop.
        unsafe { std::slice::from_raw_parts(start, self.length) }
    }
}

impl Drop for Slot {
    /// Sockets still refer to the pages after `sendfile` returns. The hole leaves those pages to
    /// them, and the slot's next use gets new ones. A slot that cannot be punched is never reused.
    fn drop(&mut self) {
        let mapping = &self.mapping;
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let (offset, length) = (self.offset() as u64, mapping.slot_bytes as u64);
        match rustix::fs::fallocate(&mapping.file, hole, offset, length) {
            Ok(()) => drop(mapping.vacancies.lock().freed.insert(self.index)),
            Err(error) => tracing::warn!(%error, "could not free an arena slot"),
        }
    }
}

/// Whether the kernel now gives shared memory pages larger than the base size. A hole in part of
/// such a page zeroes it in place, under any socket that is still sending it.
pub fn large_pages_in_use() -> io::Result<bool> {
    let file = rustix::fs::memfd_create("headstart-probe", MemfdFlags::CLOEXEC)?;
    rustix::fs::ftruncate(&file, 1 << 30)?;
    rustix::io::pwrite(&file, &[1], 0)?;
    let allocated = rustix::fs::fstat(&file)?.st_blocks as u64 * 512;
    Ok(allocated > rustix::param::page_size() as u64)
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_reused_slot_does_not_change_what_a_socket_already_took() {
        let mapping = Mapping::new(1, 65536).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (server, _) = listener.accept().unwrap();

        let first = mapping.write(&[vec![b'a'; 16384].into()]).unwrap();
        let mut offset = mapping.offset_of(first.as_ref()).unwrap();
        let sent = rustix::fs::sendfile(&server, mapping.file(), Some(&mut offset), 16384).unwrap();
        drop(first);
        let second = mapping.write(&[vec![b'b'; 16384].into()]).unwrap();

        let mut received = vec![0; sent];
        client.read_exact(&mut received).unwrap();
        assert_eq!(mapping.offset_of(second.as_ref()), Some(0));
        let intact = received.iter().all(|&byte| byte == b'a');
        assert!(intact || large_pages_in_use().unwrap());
    }

    #[test]
    fn a_full_mapping_refuses_a_write() {
        let mapping = Mapping::new(1, 65536).unwrap();
        let held = mapping.write(&["ab".into(), "c".into()]).unwrap();
        assert!(mapping.write(&["d".into()]).is_err());
        assert_eq!(held.as_ref(), b"abc");
    }
}
