@echo off
rem Sets PYTHON, unless it is set: to the `python` on the path if that runs, or else to the launcher `py`.
rem A new Windows has a python.exe that only points to the Store.
if defined PYTHON exit /b 0
set PYTHON=python
python -c "" >nul 2>nul
if errorlevel 1 set PYTHON=py
exit /b 0
