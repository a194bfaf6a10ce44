//! IEs that are sets of flags, under the names that TS 29.244 gives them.

flags! {
    /// Apply Action (clause 8.2.26).
    ApplyAction: u16, octets [2] {
        DROP = 0, FORW = 1, BUFF = 2, NOCP = 3, DUPL = 4, IPMA = 5, IPMD = 6, DFRT = 7,
        EDRT = 8, BDPN = 9, DDPN = 10, FSSM = 11, MBSU = 12,
    }
    /// UP Function Features (clause 8.2.25). It stops at six octets, and takes four or six, as OAI's SMF demands.
    UpFunctionFeatures: u64, octets [4, 6] {
        BUCP = 0, DDND = 1, DLBD = 2, TRST = 3, FTUP = 4, PFDM = 5, HEEU = 6, TREU = 7,
        EMPU = 8, PDIU = 9, UDBC = 10, QUOAC = 11, TRACE = 12, FRRT = 13, PFDE = 14, EPFAR = 15,
        DPDRA = 16, ADPDP = 17, UEIP = 18, SSET = 19, MNOP = 20, MTE = 21, BUNDL = 22, GCOM = 23,
        MPAS = 24, RTTL = 25, VTIME = 26, NORP = 27, IPTV = 28, IP6PL = 29, TSCU = 30, MPTCP = 31,
        ATSSS_LL = 32, QFQM = 33, GPQM = 34, MT_EDT = 35, CIOT = 36, ETHAR = 37, DDDS = 38, RDS = 39,
        RTTWP = 40, QUASF = 41, NSPOC = 42, L2TP = 43, UPBER = 44, RESPS = 45, IPREP = 46, DNSTS = 47,
    }
    /// CP Function Features (clause 8.2.58).
    CpFunctionFeatures: u16, octets [1, 2] {
        LOAD = 0, OVRL = 1, EPFAR = 2, SSET = 3, BUNDL = 4, MPAS = 5, ARDR = 6, UIAUR = 7, PSUCC = 8, RPGUR = 9,
    }
    /// Measurement Method (clause 8.2.40).
    MeasurementMethod: u8, octets [1] { DURAT = 0, VOLUM = 1, EVENT = 2 }
    /// Reporting Triggers (clause 8.2.19).
    ReportingTriggers: u32, octets [3] {
        PERIO = 0, VOLTH = 1, TIMTH = 2, QUHTI = 3, START = 4, STOPT = 5, DROTH = 6, LIUSA = 7,
        VOLQU = 8, TIMQU = 9, ENVCL = 10, MACAR = 11, EVETH = 12, EVEQU = 13, IPMJL = 14, QUVTI = 15,
        REEMR = 16, UPINT = 17,
    }
    /// Usage Report Trigger (clause 8.2.41). Its bits are not those of [`ReportingTriggers`].
    UsageReportTrigger: u32, octets [3] {
        PERIO = 0, VOLTH = 1, TIMTH = 2, QUHTI = 3, START = 4, STOPT = 5, DROTH = 6, IMMER = 7,
        VOLQU = 8, TIMQU = 9, LIUSA = 10, TERMR = 11, MONIT = 12, ENVCL = 13, MACAR = 14, EVETH = 15,
        EVEQU = 16, TEBUR = 17, IPMJL = 18, QUVTI = 19, EMRRE = 20, UPINT = 21,
    }
    /// Measurement Information (clause 8.2.68).
    MeasurementInformation: u8, octets [1] {
        MBQE = 0, INAM = 1, RADI = 2, ISTM = 3, MNOP = 4, SSPOC = 5, ASPOC = 6, CIAM = 7,
    }
    /// Usage Information (clause 8.2.59).
    UsageInformation: u8, octets [1] { BEF = 0, AFT = 1, UAE = 2, UBE = 3 }
    /// Report Type (clause 8.2.21).
    ReportType: u8, octets [1] { DLDR = 0, USAR = 1, ERIR = 2, UPIR = 3, TMIR = 4, SESR = 5, UISR = 6 }
    /// Node Report Type (clause 8.2.69).
    NodeReportType: u8, octets [1] { UPFR = 0, UPRR = 1, CKDR = 2, GPQR = 3, PURR = 4, VSR = 5 }
    /// PFCPSMReq-Flags (clause 8.2.31).
    SmReqFlags: u8, octets [1] { DROBU = 0, SNDEM = 1, QAURR = 2, SUMPC = 3, RUMUC = 4 }
    /// PFCPSRRsp-Flags (clause 8.2.32).
    SrRspFlags: u8, octets [1] { DROBU = 0 }
    /// PFCPSRReq-Flags.
    SrReqFlags: u8, octets [1] { PSDBU = 0 }
    /// PFCPSEReq-Flags.
    SeReqFlags: u8, octets [1] { RESTI = 0, SUMPC = 1 }
    /// PFCPAUReq-Flags.
    AuReqFlags: u8, octets [1] { PARPS = 0 }
    /// PFCPASRsp-Flags.
    AsRspFlags: u8, octets [1] { PSREI = 0, UUPSI = 1 }
    /// The PFCP Association Release Request IE (clause 8.2.77).
    AssociationReleaseFlags: u8, octets [1] { SARR = 0, URSS = 1 }
    /// OCI Flags (clause 8.2.76).
    OciFlags: u8, octets [1] { AOCI = 0 }
    /// Data Status, in a Downlink Data Report.
    DataStatus: u8, octets [1] { DROP = 0, BUFF = 1 }
    /// The description in an [`OuterHeaderCreation`](crate::OuterHeaderCreation).
    CreatedHeader: u16, octets [2] {
        GTPU_UDP_IPV4 = 0, GTPU_UDP_IPV6 = 1, UDP_IPV4 = 2, UDP_IPV6 = 3, IPV4 = 4, IPV6 = 5, C_TAG = 6, S_TAG = 7,
        N19 = 8, N6 = 9, SSM_CTEID = 10,
    }
}
