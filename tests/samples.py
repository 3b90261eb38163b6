"""Small simulated files in the layouts of other software. All hold the same two stations."""

XYZ = [
    [4331296.99528, 567555.96717, 4633133.99278],
    [-2341333.01786, -3539049.51629, 4745791.30015],
]
SPEEDS = [[-0.01396, 0.01803, 0.01168], [-0.00993, -0.00088, -0.00498]]
ROWS = list(zip(["AAAA", "BBBB"], XYZ, SPEEDS, strict=True))


def numbers(values, form="14.5f"):
    return " ".join(format(value, form) for value in values)


def table(header, row):
    return header + "".join(row(n, *each) + "\n" for n, each in enumerate(ROWS, 1))


APR = table(
    "# Simulated\n+REFERENCE_FRAME IGb14\n",
    lambda n, code, xyz, v: (
        f" {code}_GPS {numbers(xyz)} {numbers(v, '8.5f')} 2010.0"
        f" {numbers([3e-4] * 3 + [2e-5] * 3, '8.5f')} 1000{n}M001"
    ),
)
SIRGAS = table(
    "Reference frame: IGS14/ITRF2014\nReference epoch: 2010-01-01 00:00:00\n\n"
    "NUM  STATION NAME  X[m] sig_X[m] Y[m] sig_Y[m] Z[m] sig_Z[m]  ID-SNX  START  END\n\n",
    lambda n, code, xyz, v: (
        f"  {n}  {code} 1000{n}M001 {''.join(f'{x:15.5f}  0.00030' for x in xyz)}"
        "  A    1  2003-05-26  2017-01-28"
    ),
)
PBO = table(
    "PBO Velocity file from simulated.org Reference Frame : IGS14\n*Dot#  Name  Ref_epoch Ref_jday\n",
    lambda n, code, xyz, v: (
        f" {code} Name_{n} 20100101000000 55197.0000 {numbers(xyz)} 0.0 0.0 0.0"
        f" {numbers(v, '8.5f')}{' 0.00020' * 3}{' 0.010' * 12} 20030426000000 20180615000000"
    ),
)
VIEVS = table(
    "%station  x [m]  y [m]  z [m]  vx [m/y]  vy [m/y]  vz [m/y]  epoch  start  end\n",
    lambda n, code, xyz, v: (
        f"{code} {n}30 {numbers(xyz)} {numbers(v)}  55197  0  99999  1  simulated"
    ),
)
CRD = (
    table(
        "Simulated\n" + "-" * 80 + "\nLOCAL GEODETIC DATUM: IGS20_0  EPOCH: 2010-01-01 00:00:00\n\n"
        "NUM  STATION NAME           X (M)          Y (M)          Z (M)     FLAG\n\n",
        lambda n, code, xyz, v: f"***  {code} 00000M000  {numbers(xyz)}    A\n# a comment",
    )
    + "\nRemarks:\n1 antenna changed.\n"
)
GLOBK = (
    "* Simulated\n  Long. Lat. E & N Rate E & N Adj. E & N +- RHO H Rate H adj. +- SITE\n"
    "  270.0000    0.0000  10.00  20.00  0.00  0.00  0.10  0.20  0.001  3.00  0.00  0.50 AAAA_GPS*\n"
    "    0.0000    0.0000  10.00  20.00  0.00  0.00  0.10  0.20  0.001  3.00  0.00  0.50 BBBB_GPS\n"
)
MIDAS = "".join(
    f"{code} MIDAS5 2005.0000 2015.0000 10.0 3000 2900 5000 0.010000 0.020000 0.003000 0.000100"
    f" 0.000200 0.000500{' 0.1' * 9} 1 0.0000000000 {lon:.10f} 0.00000\n"
    for code, lon in (("AAAA", -90), ("BBBB", -360))
)
EXACT = {"apr": APR, "sirgas": SIRGAS, "pbo": PBO, "vievs": VIEVS, "crd": CRD}
FIELDS = {"globk": GLOBK, "midas": MIDAS}
