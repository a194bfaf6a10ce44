//! The permanent identity of a subscriber.

use crate::{ParseError, Plmn, is_digits};
use std::{fmt, str::FromStr};

/// An IMSI of 6 to 15 digits, with its leading zeros. The text may start with `imsi-`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Imsi {
    value: u64,
    digits: u8,
}

impl Imsi {
    /// The IMSI `count` places further on, unless that needs another digit.
    pub fn offset(self, count: u64) -> Option<Self> {
        let value = self.value.checked_add(count).filter(|v| *v < 10u64.pow(self.digits.into()))?;
        Some(Self { value, ..self })
    }

    /// The digits after the MCC and MNC, if the IMSI belongs to `home`.
    pub fn msin(self, home: Plmn) -> Option<String> {
        self.to_string().strip_prefix(&home.to_string().replace('-', "")).map(str::to_owned)
    }
}

impl FromStr for Imsi {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let digits = text.strip_prefix("imsi-").unwrap_or(text);
        match digits.parse() {
            Ok(value) if is_digits(digits) && (6..=15).contains(&digits.len()) => {
                Ok(Self { value, digits: digits.len() as u8 })
            }
            _ => Err(ParseError::new(text, "an IMSI of 6 to 15 digits")),
        }
    }
}

impl fmt::Display for Imsi {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:01$}", self.value, self.digits.into())
    }
}

serde_as_text!(Imsi);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_imsi_keeps_its_leading_zeros() {
        let imsi: Imsi = "imsi-001010000000009".parse().unwrap();
        assert_eq!(imsi.offset(1).unwrap().to_string(), "001010000000010");
        assert_eq!(imsi.msin("001-01".parse().unwrap()).unwrap(), "0000000009");
        assert!("+01010000000009".parse::<Imsi>().is_err());
    }
}
