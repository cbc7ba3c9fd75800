import runpy

runpy.run_module("aiogram_keel._probe", run_name=__name__)
