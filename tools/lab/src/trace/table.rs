//! The CSV file of `--trace`: one row for each record.

use std::fmt::{Arguments, Write};
use std::io;

use wmax::cc::Value;

use super::row::Row;

const COLUMNS: [&str; 10] = [
    "time_s",
    "connection",
    "event",
    "cc",
    "cwnd",
    "ssthresh",
    "in_flight",
    "srtt_ms",
    "rtt_ms",
    "bytes_acked",
];
/// CUBIC's values have columns of their own. Other algorithms' values share the last column,
/// because a swap can bring new ones after the header is written.
const NAMED_VALUES: [&str; 4] = ["w_max", "k", "w_est", "region"];
const OTHER_VALUES: &str = "values";

/// Writes rows as CSV.
pub struct Table<W: io::Write> {
    writer: csv::Writer<W>,
    field: String,
}

impl<W: io::Write> Table<W> {
    /// Writes the headings.
    pub fn new(file: W) -> io::Result<Table<W>> {
        let mut writer = csv::Writer::from_writer(file);
        writer.write_record(COLUMNS.iter().chain(&NAMED_VALUES).chain(&[OTHER_VALUES]))?;
        writer.flush()?;
        let field = String::new();
        Ok(Table { writer, field })
    }

    /// Writes a row, perhaps only to a buffer.
    pub fn add(&mut self, row: &Row) -> io::Result<()> {
        Ok(self.write(row)?)
    }

    /// Empties the buffer.
    pub fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }

    fn write(&mut self, row: &Row) -> csv::Result<()> {
        self.text(format_args!("{:.6}", row.seconds))?;
        self.text(format_args!("{}", row.connection))?;
        match row.event {
            Some(event) => self.text(format_args!("{event}"))?,
            None => self.text(format_args!("sample"))?,
        }
        self.text(format_args!("{}", row.algorithm))?;
        let [srtt, rtt] = [Some(row.srtt), row.rtt]
            .map(|span| span.map_or(f64::NAN, |span| span.as_secs_f64() * 1e3));
        for number in [row.cwnd, row.ssthresh, row.in_flight, srtt, rtt] {
            append(&mut self.field, Value::Number(number));
            self.end_field()?;
        }
        self.text(format_args!("{}", row.bytes_acked))?;
        for column in NAMED_VALUES {
            if let Some(&(_, value)) = row.values.iter().find(|(name, _)| *name == column) {
                append(&mut self.field, value);
            }
            self.end_field()?;
        }
        for &(name, value) in row
            .values
            .iter()
            .filter(|(name, _)| !NAMED_VALUES.contains(name))
        {
            let separator = if self.field.is_empty() { "" } else { " " };
            let _ = write!(self.field, "{separator}{name}=");
            append(&mut self.field, value);
        }
        self.end_field()?;
        self.writer.write_record(None::<&str>)
    }

    fn text(&mut self, text: Arguments<'_>) -> csv::Result<()> {
        let _ = self.field.write_fmt(text);
        self.end_field()
    }

    fn end_field(&mut self) -> csv::Result<()> {
        let written = self.writer.write_field(&self.field);
        self.field.clear();
        written
    }
}

/// A number that is not finite, such as a threshold that is not set, is left empty.
fn append(field: &mut String, value: Value) {
    match value {
        Value::Number(number) if number.is_finite() => {
            let _ = write!(field, "{}", (number * 1e4).round() / 1e4);
        }
        Value::Number(_) => {}
        Value::Text(text) => field.push_str(text),
    }
}
