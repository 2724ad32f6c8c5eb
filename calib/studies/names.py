"""The title under which reports show each dataset, by the dataset's name."""

NAMES = {
    "cornish": "Cornish's duct",
    "huebscher": "Huebscher's round duct",
    "huebscher-rectangular": "Huebscher's rectangular duct",
    "huebscher-square": "Huebscher's square duct",
    "nikuradse": "Nikuradse's sand pipes",
    "nikuradse-summary": "Nikuradse's pipes, averaged",
    "oregon-smooth": "Oregon smooth pipe",
    "senecal": "Senecal's tubes",
    "shevelev-curves": "Shevelev's design formulas",
    "shevelev-quadratic": "Shevelev's pipes",
    "shevelev-quadratic-asbestos-cement": "Shevelev's asbestos cement",
    "shevelev-quadratic-new-steel": "Shevelev's new steel",
    "stanton-pannell": "Stanton and Pannell's pipes",
    "superpipe-honed": "Honed Superpipe",
    "superpipe-smooth": "Smooth Superpipe",
    "superpipe-steel": "Steel Superpipe",
    "tsagi-standin": "Stand-in for the TsAGI pipe",
}
