@echo off
rem Runs biosoc from this checkout, in a virtual environment that gets what each command needs on its first use.
setlocal
call "%~dp0find-python.cmd"
"%PYTHON%" "%~dp0environment.py" %*
if errorlevel 1 exit /b %errorlevel%
set PYTHONDONTWRITEBYTECODE=
"%~dp0..\.venv-run\Scripts\python.exe" -P -m biosoc_host %*
exit /b %errorlevel%
