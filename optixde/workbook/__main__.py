"""Computes one cached case for Snakemake: python -m optixde.workbook '<request>'."""

import json
import sys

from optixde.workbook.jobs.cases import MAKERS

if __name__ == "__main__":
    function, arguments = json.loads(sys.argv[1])
    MAKERS[function](**arguments).result()
