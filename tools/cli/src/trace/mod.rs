//! `--trace` and `--plot`: a sender's window over time, as CSV and as SVG.

mod history;
mod picture;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use wmax::stack::ConnectionId;
use wmax::tcp::TraceRecord;
use wmax_lab::sockets::Tracer;
use wmax_lab::trace::{Record, Rows, Sink, Table, Writer};

use self::picture::Picture;
use crate::failure::cannot_write;
use crate::outfile::OutFile;

/// Writes the trace and the plot of a running command. Dropping it completes them silently.
pub(crate) struct Recorder {
    writer: Writer<Outputs>,
    trace: PathBuf,
}

impl Recorder {
    /// Claims the files now, so that a bad path is refused before any packet is sent.
    pub(crate) fn create(trace: Option<&Path>, plot: Option<&Path>) -> anyhow::Result<Recorder> {
        let table = |path| Table::new(OutFile::claim(path)?).with_context(|| cannot_write(path));
        let picture = |path| anyhow::Ok((Picture::default(), OutFile::claim(path)?));
        let outputs = Outputs {
            rows: Rows::default(),
            table: trace.map(table).transpose()?,
            picture: plot.map(picture).transpose()?,
        };
        Ok(Recorder {
            writer: Writer::start(outputs)?,
            trace: trace.or(plot).map(PathBuf::from).unwrap_or_default(),
        })
    }

    /// What to give to [`wmax::Builder::tracer`].
    pub(crate) fn tracer(&self) -> impl FnMut(ConnectionId, &TraceRecord) + Send + use<> {
        let queue = self.writer.queue().clone();
        move |id, record| queue.send(Record::Event(id, record.clone()))
    }

    /// The tracer for the kernel's sockets.
    pub(crate) fn sampler(&self) -> Tracer {
        let queue = self.writer.queue().clone();
        Arc::new(move |id, state| queue.send(Record::Sample(id, Instant::now(), state.clone())))
    }

    /// Completes the files.
    pub(crate) fn finish(mut self) -> anyhow::Result<()> {
        self.complete()
    }

    fn complete(&mut self) -> anyhow::Result<()> {
        let outputs = (self.writer.finish()).with_context(|| cannot_write(&self.trace))?;
        if let Some((picture, mut file)) = outputs.picture {
            file.write_all(picture.to_svg().as_bytes())
                .with_context(|| cannot_write(file.path()))?;
        }
        Ok(())
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        let _ = self.complete();
    }
}

struct Outputs {
    rows: Rows,
    table: Option<Table<OutFile>>,
    picture: Option<(Picture, OutFile)>,
}

impl Sink for Outputs {
    type Message = Record;

    fn add(&mut self, record: Record) -> io::Result<()> {
        let row = self.rows.convert(record);
        if let Some((picture, _)) = &mut self.picture {
            picture.add(&row);
        }
        self.table.as_mut().map_or(Ok(()), |table| table.add(&row))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.table.as_mut().map_or(Ok(()), Table::flush)
    }
}
