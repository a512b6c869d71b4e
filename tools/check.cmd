@echo off
rem Lint, types, import contracts and tests, in a virtual environment of their own. Arguments go to pytest.
setlocal
call "%~dp0find-python.cmd"
cd /d "%~dp0.."
"%PYTHON%" -m tools.checks %*
exit /b %errorlevel%
