"""Each law restated from its source, in mpmath."""

import mpmath as mp

lg, N = mp.log10, mp.mpf


def implicit(right_side):
    """λ from y = right_side(y), y = 1/√λ, by bisection."""
    low, high = N("1e-6"), N(60)
    for _ in range(62):
        middle = (low + high) / 2
        low, high = (middle, high) if middle < right_side(middle) else (low, middle)
    return low**-2


def colebrook(re, e):
    return implicit(lambda y: -2 * lg(e / N("3.7") + N("2.51") * y / re))


def prandtl(re):
    return implicit(lambda y: 2 * lg(re / y) - N("0.8"))


def rough(d):
    return (N("0.7") + 2 * lg(1 / (2 * d))) ** -2


def tepaks(re, d, a, m):
    d = d or N("1e-40")

    def right_side(y):
        x = d * re / (y * mp.sqrt(8))
        return N("0.7") + 2 * lg(1 / (2 * d)) + 2 * lg(min(x, x / (a + m * x), 1))

    return implicit(right_side)


def mikhailov(re, e, alpha, sigma):
    e = e or N("1e-40")

    def right_side(y):
        k = e * re / (y * mp.sqrt(8))
        return N("1.14") - 2 * lg(e * (mp.exp(-min(sigma * alpha / k, 999)) + N("3.3") / k))

    return implicit(right_side)


def power(d, k, tau):
    return k * (1000 * d) ** -tau


def kyiv(re, d, k, tau, n, eta, a1, b1, a2, b2):
    ratio = re / (n * (1000 * d) ** eta)
    a, b = (1, 0) if ratio >= 1 else (a1, b1) if ratio >= 0.375 else (a2, b2)
    return power(d, k, tau) * a * ratio**b


def shevelev(re, d, a0, a1, c, m):
    return a1 * (a0 + c / (re * N("1.3e-6") / d)) ** m / d**m


G = N("9.80665")


def prandtl_rough(e, b):
    return (b + 2 * lg(1 / (2 * e))) ** -2


def adamov(re, e, n):
    return implicit(lambda y: -2 / n * lg((e / N("3.7")) ** n + (N("2.51") * y / re) ** n))


def kyiv_field(re, d, theta, laying, joints, *material):
    return theta * laying * joints * kyiv(re, d, *material)


def sp_40_102(re, e, c):
    b, size = min(2, 1 + lg(re) / lg(500 / e)), lg(N("3.7") / e)
    return ((b / 2 + c * (2 - b) * size / (lg(re) - 1)) / size / 2) ** 2


def blasius(re, c, n):
    return c / re**n


def vti(re, c, n):
    return c / lg(re) ** n


def konakov(re, a, b):
    return (a * lg(re) - b) ** -2


def altshul(re, e, c, b, n):
    return c * (b / re + e) ** n


def altshul_log(re, e, a, b):
    return (a * lg(re / (re * e / 10 + b))) ** -2


def shifrinson(e, c, n):
    return c * e**n


def zones(re, e):
    if re < 2320:
        return 64 / re
    if re * e < 10:
        return N("0.3164") / re**0.25
    return N("0.11") * (e if re * e > 500 else e + 68 / re) ** 0.25


def frenkel(re, e, b, n):
    return (-2 * lg(e / N("3.7") + (b / re) ** n)) ** -2


def swamee_jain(re, e, b=5.74, n=0.9):
    return (-2 * lg(e / N("3.7") + b / re**n)) ** -2


def haaland(re, e, a, b, n):
    return (-a * lg((e / N("3.7")) ** n + b / re)) ** -2


def serghides(re, e):
    a = -2 * lg(e / N("3.7") + 12 / re)
    b = -2 * lg(e / N("3.7") + N("2.51") * a / re)
    c = -2 * lg(e / N("3.7") + N("2.51") * b / re)
    return (a - (b - a) ** 2 / (c - 2 * b + a)) ** -2


def churchill(re, e):
    a = (N("2.457") * mp.log((7 / re) ** N("0.9") + N("0.27") * e)) ** 16
    return 8 * ((8 / re) ** 12 + (a + (37530 / re) ** 16) ** -1.5) ** (N(1) / 12)


def cheng(re, e, onset, sharpness):
    e = e or N("1e-400")
    p, q = 1 / (1 + (re / 2720) ** 9), 1 / (1 + (re * e / onset) ** sharpness)
    smooth, rough = N("1.8") * lg(re / N("6.8")), 2 * lg(N("3.7") / e)
    return 1 / ((re / 64) ** p * smooth ** (2 * (1 - p) * q) * rough ** (2 * (1 - p) * (1 - q)))


def epanet(re, e):
    if not 2000 < re < 4000:
        return 64 / re if re <= 2000 else swamee_jain(re, e)
    rows = [[1, x, x**2, x**3] for x in (N(2), N(4))] + [[0, 1, 2 * x, 3 * x**2] for x in (2, 4)]
    slope = mp.diff(lambda x: swamee_jain(1000 * x, e), 4)
    cubic = mp.lu_solve(rows, [N("0.032"), swamee_jain(N(4000), e), N("-0.016"), slope])
    return sum(cubic[j] * (re / 1000) ** j for j in range(4))


def manning(d, n, y):
    return 8 * G / ((d / 4) ** y / n) ** 2


def pavlovsky(d, n):
    root = mp.sqrt(n)
    return manning(d, n, 2.5 * root - N("0.13") - 0.75 * mp.sqrt(d / 4) * (root - N("0.1")))


def agroskin(d, k):
    return 8 * G / (N("17.72") * (k + lg(d / 4))) ** 2


def gradient(v, d, k, n, m):
    return k * d**n * v**m * 2 * G * d / v**2


def iso_10501(re, v, d, *sets):
    return gradient(v, d, *(sets[:3] if re < 1.5e5 else sets[3:]))


def hazen_williams(v, d, c):
    return (v / (N("0.849") * c * (d / 4) ** N("0.63"))) ** (1 / N("0.54")) * 2 * G * d / v**2


def spline(re, e, *coefficients):
    def bump(u):  # the cubic B-spline on the knots −2 to 2
        return max(2 - abs(u), 0) ** 3 / 6 - 4 * max(1 - abs(u), 0) ** 3 / 6

    def right_side(y):
        place = 4 * (lg((e or N("1e-40")) * re / (y * mp.sqrt(8))) + 1)
        near = range(max(int(place) - 2, 0), min(int(place) + 3, 17))
        extra = sum(coefficients[j] * bump(place - j) for j in near)
        return -2 * lg(e / N("3.7") + N("2.51") * y / re) + extra

    return implicit(right_side)


def laminar(re):
    return 64 / re


def transition(re, e, re_c, w):
    share = 1 / (1 + mp.exp(-3 * mp.asinh(mp.log(re / re_c) / (3 * w))))
    return (1 - share) * 64 / re + share * max(colebrook(max(re, 400), e), 64 / re)


def auto(re, e, alpha):
    return mikhailov(re, e, alpha, 7.5)


def _gas_line(c, a, b, n, d):
    """λ from a formula for the standard flow, for a gas of relative density 0.6 at 60 °F."""

    def friction(reynolds, diameter, efficiency, viscosity):
        mass, gas_constant = reynolds * viscosity * mp.pi * diameter / 4, N("287.05") / N("0.6")
        base = N("288.7") / 101325
        ratio = mass * gas_constant * base / (N(c) * efficiency * base ** N(a) * diameter ** N(d))
        squares = ratio ** (1 / N(n)) * N("0.6") ** N(b)
        return squares * diameter * (mp.pi * diameter**2 / 4 / mass) ** 2 / gas_constant

    return friction


panhandle_a = _gas_line("158.02053", "1.0788", "0.8539", "0.5394", "2.6182")
panhandle_b = _gas_line("152.88116", "1.02", "0.961", "0.51", "2.53")


def weymouth(diameter, efficiency):
    return _gas_line("137.32958", 1, 1, "0.5", "2.667")(N(1), diameter, efficiency, N(1))
