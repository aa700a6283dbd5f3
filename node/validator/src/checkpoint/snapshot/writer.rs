//! Writing a snapshot in one pass, holding one group of rows at a time.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use fastset_protocol::{Digest, merkle::Tree};

use super::{Content, GROUP_ROWS, Group, Snapshot, SnapshotRow, Stored, file_name};
use crate::{
    checkpoint::overlay::Overlay,
    store::{File, Files, StoreError},
};

/// A longer value is stored apart from its group.
const SMALL_VALUE_BYTES: usize = 256;
const GROUPS_PER_RECORD: usize = 4096;

/// Writes and syncs the file of a state that holds `height` messages. It gives up once `is_unwanted` is set.
pub(in crate::checkpoint) fn write(
    files: &dyn Files,
    height: u64,
    state: Overlay,
    is_unwanted: &AtomicBool,
) -> Result<Snapshot, String> {
    let name = file_name(height);
    let write_all = || {
        files.remove(&name)?;
        let mut writer = Writer { file: files.open(&name)?, rows: 0, group: Vec::new(), groups: Vec::new() };
        state.for_each_row(|row| match is_unwanted.load(Relaxed) {
            true => Err(StoreError::Io("the validator is stopping".into())),
            false => writer.add(row),
        })?;
        writer.finish(height)
    };
    let written = write_all().map_err(|error| error.to_string());
    let written = written.and_then(|snapshot| snapshot.ok_or("the state is empty".into()));
    // If the disk is full, the node needs the room back.
    written.inspect_err(|_| drop(files.remove(&name)))
}

struct Writer {
    file: Arc<dyn File>,
    rows: u64,
    group: Vec<Stored>,
    groups: Vec<Group>,
}

impl Writer {
    fn add(&mut self, row: SnapshotRow) -> Result<(), StoreError> {
        self.group.push(match row.0 {
            Content::Setl(key, value) if value.len() > SMALL_VALUE_BYTES => Stored::Large {
                key,
                value_digest: Digest::of(&value),
                value_bytes: value.len() as u64,
                offset: self.file.append_record(&value)?,
            },
            _ => Stored::Small(row),
        });
        self.rows += 1;
        if self.rows.is_multiple_of(GROUP_ROWS) { self.end_group() } else { Ok(()) }
    }

    fn end_group(&mut self) -> Result<(), StoreError> {
        let Some(tree) = Tree::new(self.group.iter().map(|row| row.leaf().hash()).collect()) else { return Ok(()) };
        self.groups.push(Group {
            offset: self.file.append_record(&self.group)?,
            bytes: self.group.iter().map(Stored::bytes).sum(),
            first_key: self.group[0].leaf().key(),
            root: tree.root(),
        });
        self.group.clear();
        Ok(())
    }

    fn finish(mut self, height: u64) -> Result<Option<Snapshot>, StoreError> {
        self.end_group()?;
        let contents_offset = self.file.length();
        self.groups.chunks(GROUPS_PER_RECORD).try_for_each(|groups| self.file.append_record(&groups).map(drop))?;
        self.file.sync()?;
        Ok(Snapshot::new(height, self.rows, contents_offset, self.file, self.groups))
    }
}
